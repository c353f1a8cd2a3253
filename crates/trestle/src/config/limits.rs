//! The bounds on what peers and clients can make the bridge hold or do.

use std::time::Duration;

use anyhow::{Result, ensure};
use trestle_conference::Settings;
use trestle_transport::srtp::MAX_STREAMS;
use trestle_wire::sdp::MAX_MEDIA;

use super::Options;

/// Each place in a backlog takes memory from the start.
const MAX_BACKLOG: u32 = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) max_legs: u32,
    pub(crate) max_conference_legs: u32,
    pub(crate) spread_after: u32,
    pub(crate) max_conferences: usize,
    pub(crate) max_handshakes: u32,
    pub(crate) max_body_bytes: usize,
    pub(crate) max_media_lines: usize,
    pub(crate) max_leg_ssrcs: usize,
    pub(crate) http_timeout: Duration,
    pub(crate) event_backlog: usize,
    pub(crate) drain_timeout: Duration,
}

/// A flag's value, or else the file's, or else the default. It must be from 1 to the last argument.
macro_rules! bounded {
    ($options:ident.$key:ident, $default:expr, $most:expr) => {{
        let (value, most): (u32, u32) =
            ($options.0.$key.or($options.1.$key).unwrap_or($default), $most);
        let range = if most == u32::MAX { "at least 1".into() } else { format!("1 to {most}") };
        ensure!((1..=most).contains(&value), "{} is {value}; give {range}", stringify!($key));
        value
    }};
}

fn seconds(value: u32) -> Duration {
    Duration::from_secs(value.into())
}

/// The bridge's limits, and the settings that a new conference starts with.
pub(super) fn load(options @ (flags, file): (&Options, &Options)) -> Result<(Limits, Settings)> {
    let (usual, any) = (Settings::default(), u32::MAX);
    let limits = Limits {
        max_legs: flags.max_legs.or(file.max_legs).unwrap_or(20_000),
        max_conference_legs: flags
            .max_conference_legs
            .or(file.max_conference_legs)
            .unwrap_or(10_000),
        spread_after: bounded!(options.spread_after, 50, any),
        max_conferences: bounded!(options.max_conferences, 100_000, any) as usize,
        max_handshakes: bounded!(options.max_handshakes, 4096, any),
        // Twice what a browser offers for the most m-lines that a leg can have.
        max_body_bytes: bounded!(options.max_body_bytes, 1 << 20, any) as usize,
        max_media_lines: bounded!(options.max_media_lines, MAX_MEDIA as u32, MAX_MEDIA as u32)
            as usize,
        max_leg_ssrcs: bounded!(options.max_leg_ssrcs, MAX_STREAMS as u32, any) as usize,
        // The largest body takes this long at 280 kbit/s, and an ordinary offer is a hundredth of it.
        http_timeout: seconds(bounded!(options.http_timeout, 30, 3600)),
        event_backlog: bounded!(options.event_backlog, 4096, MAX_BACKLOG) as usize,
        drain_timeout: seconds(flags.drain_timeout.or(file.drain_timeout).unwrap_or(30)),
    };
    let mtu = flags.mtu.or(file.mtu).map_or(usual.mtu, usize::from);
    ensure!(mtu >= 576, "mtu is {mtu}; every IP network carries at least 576");
    let settings = Settings {
        mtu,
        leg_timeout: seconds(bounded!(
            options.leg_timeout,
            usual.leg_timeout.as_secs() as u32,
            any
        )),
        hold_timeout: seconds(bounded!(
            options.hold_timeout,
            usual.hold_timeout.as_secs() as u32,
            any
        )),
        connect_timeout: seconds(bounded!(
            options.connect_timeout,
            usual.connect_timeout.as_secs() as u32,
            any
        )),
        max_packet_rate: bounded!(options.max_packet_rate, usual.max_packet_rate, any),
        max_feedback_rate: bounded!(options.max_feedback_rate, usual.max_feedback_rate, any),
        empty_timeout: flags
            .empty_timeout
            .or(file.empty_timeout)
            .filter(|value| *value > 0)
            .map(seconds),
        ..usual
    };
    Ok((limits, settings))
}
