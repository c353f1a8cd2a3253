//! When a port that has refused packets is taken to be open, under Linux's limit on ICMP errors.

use std::time::{Duration, Instant};

use trestle_transport::refusals::{Verdict, Watch};

#[derive(Clone, Copy)]
struct Scene {
    /// Milliseconds between packets to the watched port.
    gap: u64,
    /// When it opens.
    opens: u64,
    /// When another port of the host opens, which is sent a packet every 20 ms.
    other_opens: u64,
}

/// Each verdict with its time, over two minutes.
fn verdicts(Scene { gap, opens, other_opens }: Scene) -> Vec<(u64, Verdict)> {
    let start = Instant::now();
    let mut watch = Watch::new(([192, 0, 2, 1], 5000).into(), start);
    watch.refuse(start);
    let (mut refused, mut sent, mut verdicts) = (0, false, Vec::new());
    for ms in 1..120_000 {
        let now = start + Duration::from_millis(ms);
        if ms % 20 == 0 && ms < other_opens && ms >= refused + 1000 {
            refused = ms;
        }
        sent |= ms % gap == 0;
        if ms % gap == 0 && ms < opens && ms >= refused + 1000 {
            refused = ms;
            watch.refuse(now);
        }
        if ms % 100 == 0 {
            let host_refused = start + Duration::from_millis(refused);
            let verdict = watch.review(std::mem::take(&mut sent), host_refused, now);
            verdicts.extend(verdict.map(|verdict| (ms, verdict)));
            if verdict == Some(Verdict::Certain) {
                break;
            }
        }
    }
    verdicts
}

#[test]
fn a_port_is_known_to_be_open_within_1600_ms_and_never_before() {
    for opens in (3000..4100).step_by(50) {
        let found = verdicts(Scene { gap: 33, opens, other_opens: 0 });
        assert!(
            matches!(found[..], [(at, Verdict::Certain)] if (opens..opens + 1600).contains(&at)),
            "{opens} {found:?}"
        );
    }
}

#[test]
fn silence_proves_nothing_until_a_packet_was_sent() {
    let found = verdicts(Scene { gap: 5000, opens: 11_000, other_opens: 0 });
    assert!(matches!(found[..], [(15_000..15_500, Verdict::Certain)]), "{found:?}");
}

#[test]
fn a_port_whose_refusals_lose_out_to_anothers_costs_few_key_frames_and_is_served_in_time() {
    let found = verdicts(Scene { gap: 33, opens: 100_000, other_opens: 100_000 });
    assert!(found.len() <= 6, "{found:?}");
    assert!(matches!(found.last(), Some((100_000..101_600, Verdict::Certain))), "{found:?}");
}

#[test]
fn a_port_that_opens_beside_one_that_never_does_is_served() {
    let found = verdicts(Scene { gap: 33, opens: 0, other_opens: u64::MAX });
    assert!(matches!(found[..], [(..1600, Verdict::Likely)]), "{found:?}");
}
