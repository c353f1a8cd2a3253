//! A bounded set of random secrets that expire.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use subtle::ConstantTimeEq;
use trestle_service::random;

/// More than a team of operators has tabs. Beyond it the oldest goes.
const MOST: usize = 64;

#[derive(Clone)]
pub(super) struct Secret {
    /// 128 bits, which nobody guesses. So wrong guesses need no limit, and can lock nobody out.
    pub(super) text: String,
    /// By the wall clock, which goes on while a laptop sleeps.
    pub(super) expires: SystemTime,
}

impl Secret {
    fn is(&self, given: &[u8], now: SystemTime) -> bool {
        bool::from(self.text.as_bytes().ct_eq(given)) && now < self.expires
    }
}

pub(super) struct Secrets {
    lifetime: Duration,
    /// Oldest first.
    all: Mutex<VecDeque<Secret>>,
}

impl Secrets {
    pub(super) fn new(lifetime: Duration) -> Self {
        Self { lifetime, all: Mutex::default() }
    }

    fn all(&self) -> MutexGuard<'_, VecDeque<Secret>> {
        self.all.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn issue(&self, now: SystemTime) -> Secret {
        let secret = Secret { text: random::hex::<16>(), expires: now + self.lifetime };
        let mut all = self.all();
        if all.len() == MOST {
            all.pop_front();
        }
        all.push_back(secret.clone());
        secret
    }

    pub(super) fn contains(&self, given: &[u8], now: SystemTime) -> bool {
        self.all().iter().any(|secret| secret.is(given, now))
    }

    /// Returns whether it was valid.
    pub(super) fn take(&self, given: &[u8], now: SystemTime) -> bool {
        let mut all = self.all();
        let at = all.iter().position(|secret| secret.is(given, now));
        at.and_then(|at| all.remove(at)).is_some()
    }

    pub(super) fn clear(&self) {
        self.all().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: SystemTime = SystemTime::UNIX_EPOCH;
    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn a_secret_ends_with_its_lifetime() {
        let secrets = Secrets::new(10 * MINUTE);
        let secret = secrets.issue(START).text.into_bytes();
        assert!(secrets.contains(&secret, START + 9 * MINUTE));
        assert!(!secrets.contains(&secret, START + 10 * MINUTE));
        assert!(!secrets.take(&secret, START + 10 * MINUTE));
    }

    #[test]
    fn the_oldest_gives_way() {
        let secrets = Secrets::new(MINUTE);
        let all = [(); MOST + 1].map(|()| secrets.issue(START).text);
        let is_valid = all.map(|secret| secrets.contains(secret.as_bytes(), START));
        assert!(!is_valid[0] && is_valid[1..].iter().all(|it| *it));
    }
}
