//! Forwarding allocates nothing, memory stays flat, and frames leave in one piece.

use std::time::Instant;

use trestle_conference::{Host, Io, Metric, OutPacket, Path};

use crate::support::*;

/// A host that only counts, so that whatever is allocated is the conference's.
#[derive(Default)]
struct Counter {
    packets: u64,
}

impl Host for Counter {
    fn send_rtp(&mut self, _: Path, _: &OutPacket<'_>) {
        self.packets += 1;
    }
    fn send_rtcp(&mut self, _: Path, _: &[u8]) {}
    fn next_transport_number(&mut self, _: Path) -> u16 {
        0
    }
    fn record(&mut self, _: Metric) {}
}

#[test]
fn over_200_000_packets_none_allocates_and_memory_is_flat() {
    let mut sim = Sim::new();
    for cap in 0..3 {
        let receiver = sim.receiver(ALL_FEEDBACK);
        sim.cap_layer(receiver, cap);
    }
    let sender = sim.silent_sender(ALL_FEEDBACK);
    let (leg, mut camera) = (sim[sender].leg, Camera::new(&mut sim.rng));
    let (mut host, mut now): (_, Instant) = (Counter::default(), sim.now);
    let mut play = |frames: usize| {
        let (mut forwarding_allocations, mut growth) = (0, 0);
        for _ in 0..frames {
            now += camera.interval;
            let (frame, io) = (camera.frame(), &mut Io { now, host: &mut host });
            let forwarding = allocation_counter::measure(|| {
                frame.iter().for_each(|packet| sim.shards[0].receive_rtp(leg, 0, packet, io));
            });
            let upkeep = allocation_counter::measure(|| {
                sim.shards[0].advance(io);
                while sim.shards[0].next_event().is_some() {}
            });
            forwarding_allocations += forwarding.count_total;
            growth += forwarding.bytes_current + upkeep.bytes_current;
        }
        (forwarding_allocations, growth)
    };
    play(300);
    assert_eq!(play(40_000), (0, 0));
    assert_eq!(host.packets, 40_300 * (2 + 3 + 5));
}

#[test]
fn packets_wait_for_the_end_of_their_frame_but_no_longer_than_2_ms() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
    let frame = sim.next_frame(sender);
    let start = sim.elapsed();
    for (packets, pause) in [(0..2, 1), (2..4, 4), (4..6, 1), (6..8, 0)] {
        sim.send(sender, &frame[packets]);
        sim.run(ms(pause));
    }
    let left: Vec<_> =
        sim[receiver].rtp.iter().map(|packet| (packet.at - start).as_millis()).collect();
    assert_eq!(left, [2, 2, 2, 2, 6, 6, 6, 6]);
}
