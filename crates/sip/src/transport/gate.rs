//! Whose messages are read at all.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ipnet::IpNet;

pub(crate) struct Gate {
    allow: Vec<IpNet>,
    /// How many passes each host has: all, and those that let it call.
    passes: Mutex<HashMap<IpAddr, [usize; 2]>>,
}

/// Lets a host that the bridge has turned to be heard, until this is dropped.
pub(crate) struct Pass {
    gate: Arc<Gate>,
    host: IpAddr,
    may_call: bool,
}

impl Gate {
    pub(crate) fn new(allow: Vec<IpNet>) -> Arc<Self> {
        Arc::new(Self { allow, passes: Mutex::default() })
    }

    fn passes(&self) -> MutexGuard<'_, HashMap<IpAddr, [usize; 2]>> {
        self.passes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `0.0.0.0/0` is everyone, by IPv6 too.
    pub(crate) fn allows(&self, host: IpAddr) -> bool {
        let is_everyone =
            |network: &IpNet| matches!(network, IpNet::V4(all) if all.prefix_len() == 0);
        self.allow
            .iter()
            .any(|network| is_everyone(network) || network.contains(&host.to_canonical()))
    }

    pub(super) fn hears(&self, host: IpAddr) -> bool {
        self.allows(host) || self.passes().contains_key(&host.to_canonical())
    }

    /// Whether it is a registrar of the bridge's, which may call without being allowed.
    pub(crate) fn is_registrar(&self, host: IpAddr) -> bool {
        self.passes().get(&host).is_some_and(|[_, calling]| *calling > 0)
    }

    pub(crate) fn pass(self: &Arc<Self>, host: IpAddr, may_call: bool) -> Pass {
        let mut passes = self.passes();
        let [all, calling] = passes.entry(host).or_default();
        (*all, *calling) = (*all + 1, *calling + usize::from(may_call));
        Pass { gate: self.clone(), host, may_call }
    }
}

impl Pass {
    pub(crate) fn gate(&self) -> &Gate {
        &self.gate
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut passes = self.gate.passes();
        match passes.get_mut(&self.host) {
            Some([all, calling]) if *all > 1 => {
                (*all, *calling) = (*all - 1, *calling - usize::from(self.may_call))
            }
            _ => _ = passes.remove(&self.host),
        }
    }
}
