//! Checks that an admin and the webhook hear of each join and each leave.

use std::io::{BufRead, BufReader};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::server::admin::Bridge;
use crate::server::webhook::EventCount;
use crate::tally::{Counts, count};

/// How long the last events may take.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Witness {
    stream: TcpStream,
    /// Each with the name of the fault that a missing event is, and where it stood at the start.
    counts: Vec<(&'static str, EventCount, u64)>,
}

impl Witness {
    pub(super) fn start(bridge: &Bridge) -> Result<Self> {
        let (stream, heard) = (bridge.listen()?, EventCount::default());
        stream.set_read_timeout(None)?;
        let (lines, own) = (BufReader::new(stream.try_clone()?).lines(), heard.clone());
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                line.strip_prefix("data: ").map(|json| own.add(json.as_bytes()));
            }
        });
        let webhook = bridge.webhook.iter().map(|hook| ("WebhookLost", hook.count.clone()));
        let counts = webhook.chain([("EventLost", heard)]);
        Ok(Self { stream, counts: counts.map(|(name, it)| (name, it.clone(), it.get())).collect() })
    }

    /// Adds a fault for each of the `expected` events that did not come.
    pub(super) fn testify(&self, expected: u64, faults: &mut Counts) {
        let until = Instant::now() + PATIENCE;
        for (name, heard, before) in &self.counts {
            let missing = || expected.saturating_sub(heard.get() - before);
            while missing() > 0 && Instant::now() < until {
                std::thread::sleep(Duration::from_millis(20));
            }
            if missing() > 0 {
                count(faults, name, missing());
            }
        }
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        _ = self.stream.shutdown(Shutdown::Both);
    }
}
