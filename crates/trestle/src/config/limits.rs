//! Reads the bounds on what peers and clients can make the bridge hold or do.

use std::time::Duration;

use anyhow::{Result, ensure};
use trestle_conference::Settings;
use trestle_service::Limits;
use trestle_wire::sdp::MAX_MEDIA;

use super::options::Options;

/// Each place in a backlog takes memory from the start.
const MAX_BACKLOG: u32 = 1 << 20;

/// Room for a few legs. Less is likely to be a number that lacks its unit.
const LEAST_MEMORY: u64 = 1 << 20;

const UNBOUNDED: u32 = u32::MAX;

#[derive(Debug, Clone, Copy)]
pub(crate) struct HttpLimits {
    pub(crate) max_body_bytes: usize,
    pub(crate) max_media_lines: usize,
    pub(crate) http_timeout: Duration,
}

/// The two places that a limit may be given in.
pub(super) struct Given<'a> {
    pub(super) flags: &'a Options,
    pub(super) file: &'a Options,
}

/// The flag's value, or else the file's.
macro_rules! given {
    ($given:ident.$key:ident) => {
        $given.flags.$key.or($given.file.$key)
    };
}

/// The same, or else the default. It must be from 1 to the last argument.
macro_rules! bounded {
    ($given:ident.$key:ident, $default:expr, $most:expr) => {
        check_range(stringify!($key), given!($given.$key).unwrap_or($default), $most)?
    };
}

fn check_range(key: &str, value: u32, most: u32) -> Result<u32> {
    let range = if most == UNBOUNDED { "at least 1".into() } else { format!("1 to {most}") };
    ensure!((1..=most).contains(&value), "{key} is {value}; give {range}");
    Ok(value)
}

fn seconds(value: u32) -> Duration {
    Duration::from_secs(value.into())
}

impl Given<'_> {
    pub(super) fn limits(&self) -> Result<Limits> {
        let usual = Limits::default();
        let mut limits = usual;
        limits.max_legs = given!(self.max_legs).unwrap_or(usual.max_legs);
        limits.max_conference_legs =
            given!(self.max_conference_legs).unwrap_or(usual.max_conference_legs);
        limits.spread_after = bounded!(self.spread_after, usual.spread_after, UNBOUNDED);
        limits.max_conferences =
            bounded!(self.max_conferences, usual.max_conferences as u32, UNBOUNDED) as usize;
        limits.max_handshakes = bounded!(self.max_handshakes, usual.max_handshakes, UNBOUNDED);
        if let Some(bytes) = given!(self.max_memory) {
            ensure!(bytes >= LEAST_MEMORY, "max_memory is {bytes} bytes; give at least 1MiB");
            limits.max_memory = bytes.min(isize::MAX as u64 / 2) as usize;
        }
        limits.max_leg_ssrcs =
            bounded!(self.max_leg_ssrcs, usual.max_leg_ssrcs as u32, UNBOUNDED) as usize;
        limits.event_backlog =
            bounded!(self.event_backlog, usual.event_backlog as u32, MAX_BACKLOG) as usize;
        limits.drain_timeout = given!(self.drain_timeout).map_or(usual.drain_timeout, seconds);
        Ok(limits)
    }

    pub(super) fn http_limits(&self) -> Result<HttpLimits> {
        let max_media = MAX_MEDIA as u32;
        Ok(HttpLimits {
            // Twice what a browser offers for the most m-lines that a leg can have.
            max_body_bytes: bounded!(self.max_body_bytes, 1 << 20, UNBOUNDED) as usize,
            max_media_lines: bounded!(self.max_media_lines, max_media, max_media) as usize,
            // The largest body takes this long at 280 kbit/s, and an ordinary offer is a hundredth of it.
            http_timeout: seconds(bounded!(self.http_timeout, 30, 3600)),
        })
    }

    /// What a new conference starts with.
    pub(super) fn settings(&self) -> Result<Settings> {
        let usual = Settings::default();
        let mtu = given!(self.mtu).map_or(usual.mtu, usize::from);
        ensure!(mtu >= 576, "mtu is {mtu}; every IP network carries at least 576");
        let [leg, hold, connect] = [usual.leg_timeout, usual.hold_timeout, usual.connect_timeout]
            .map(|timeout| timeout.as_secs() as u32);
        Ok(Settings {
            mtu,
            leg_timeout: seconds(bounded!(self.leg_timeout, leg, UNBOUNDED)),
            hold_timeout: seconds(bounded!(self.hold_timeout, hold, UNBOUNDED)),
            connect_timeout: seconds(bounded!(self.connect_timeout, connect, UNBOUNDED)),
            max_packet_rate: bounded!(self.max_packet_rate, usual.max_packet_rate, UNBOUNDED),
            max_feedback_rate: bounded!(self.max_feedback_rate, usual.max_feedback_rate, UNBOUNDED),
            empty_timeout: given!(self.empty_timeout).filter(|value| *value > 0).map(seconds),
            ..usual
        })
    }
}
