//! The mixer in virtual time, fed and heard through the codecs' own libraries.

mod support;

use std::f32::consts::TAU;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use support::*;
use trestle_mix::{FRAME, Hears, Id, Listener, Mixer, Order, Output, Packet};
use trestle_wire::payload::Codec;

#[derive(Default)]
struct Call {
    /// With the time at which each arrives, in seconds.
    packets: Vec<(f64, Id, Codec, u32, Vec<u8>)>,
    listeners: Vec<Listener>,
}

impl Call {
    /// Adds a voice. `arrival` turns the time at which a packet starts into that at which it comes, if it does.
    fn speak(
        &mut self,
        leg: Id,
        codec: Codec,
        millis: usize,
        payloads: Vec<Vec<u8>>,
        mut arrival: impl FnMut(f64) -> Option<f64>,
    ) {
        for (n, payload) in payloads.into_iter().enumerate() {
            let timestamp =
                (u32::MAX - 50_000).wrapping_add((n * millis) as u32 * (codec.clock_rate() / 1000));
            self.packets.extend(
                arrival((n * millis) as f64 / 1000.0)
                    .map(|at| (at, leg, codec, timestamp, payload)),
            );
        }
    }

    fn listen(&mut self, leg: Id, codec: Codec) {
        self.listeners.push(Listener { slot: leg, codec, hears: Hears::AllBut(leg) });
    }

    fn run(mut self, seconds: usize) -> Vec<Output> {
        self.packets.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut mixer, start, mut packets) =
            (Mixer::default(), Instant::now(), self.packets.into_iter().peekable());
        mixer.take(Order::Listeners(self.listeners));
        let frame = |n: usize| {
            while let Some((at, voice, codec, timestamp, payload)) =
                packets.next_if(|next| next.0 <= n as f64 * 0.02)
            {
                let arrived = start + Duration::from_secs_f64(at);
                mixer.take(Order::Packet(Packet {
                    voice,
                    owner: Some(voice),
                    epoch: 0,
                    codec,
                    timestamp,
                    arrived,
                    level: None,
                    payload,
                }));
            }
            mixer.mix(start + FRAME * n as u32)
        };
        (0..seconds * 50).map(frame).collect()
    }
}

#[test]
fn mixing_adds_under_60_ms_between_any_two_codecs_at_any_phase() {
    let mut delays = Vec::new();
    for (from, to) in CODECS.into_iter().flat_map(|from| CODECS.map(|to| (from, to))) {
        for phase in [0.001, 0.007, 0.013, 0.019] {
            let burst =
                encode(
                    from,
                    (2, 20),
                    |time| if time >= 1.0 { tone(1000.0, 0.5)(time) } else { 0.0 },
                );
            // The sender's own codec is no part of it.
            let own = if from == Codec::Opus { 0.0065 } else { 0.0 };
            let mut call = Call::default();
            call.speak(1, from, 20, burst, |start| Some(start + phase));
            call.listen(2, to);
            delays.push(onset(&heard(&call.run(2), 2), to, 0.5) - 1.0 - phase - own);
        }
    }
    let [least, most] =
        [f64::min, f64::max].map(|pick| 1000.0 * delays.iter().copied().reduce(pick).unwrap());
    eprintln!("mixing adds {least:.0} to {most:.0} ms");
    assert!(least > 20.0 && most < 60.0);
}

#[test]
fn a_clock_that_drifts_causes_no_gap_and_no_growing_delay() {
    for speed in [0.998, 1.002] {
        let mut call = Call::default();
        let signal =
            |time: f64| if (57.0..58.0).contains(&time) { 0.0 } else { tone(440.0, 0.3)(time) };
        call.speak(1, Codec::Pcmu, 20, encode(Codec::Pcmu, (60, 20), signal), |start| {
            Some(start / speed)
        });
        call.listen(2, Codec::Pcmu);
        let samples = heard(&call.run(59), 2);
        // A tone's next sample follows from its last two, which a gap or a skip would break.
        let step = 2.0 * (TAU * 440.0 / 8000.0).cos();
        assert!(
            samples[8000..56 * 8000]
                .windows(3)
                .all(|three| (three[0] + three[2] - step * three[1]).abs() < 0.05)
        );
        let delay = onset(&samples, Codec::Pcmu, 57.5) - 58.0 / speed;
        assert!((0.02..0.06).contains(&delay), "{delay} s at {speed}");
    }
}

#[test]
fn jitter_reordering_and_loss_leave_no_holes_and_the_delay_comes_down_afterwards() {
    for (codec, millis) in
        [(Codec::Opus, 20), (Codec::G722, 20), (Codec::Pcma, 30), (Codec::Pcmu, 10)]
    {
        let (mut call, mut rng) = (Call::default(), fastrand::Rng::with_seed(1));
        let signal =
            |time: f64| if (12.0..19.0).contains(&time) { 0.0 } else { tone(220.0, 0.3)(time) };
        let arrival = |start: f64| match start < 10.0 {
            true => (rng.f64() > 0.03).then(|| start + rng.f64() * 0.08),
            false => Some(start),
        };
        call.speak(1, codec, millis, encode(codec, (20, millis), signal), arrival);
        call.listen(2, Codec::G722);
        let outputs = call.run(20);
        let samples = heard(&outputs, 2);
        let faint =
            samples[3 * 16_000..10 * 16_000].chunks(160).filter(|part| rms(part) < 0.05).count();
        assert!(
            faint <= 3 && outputs.iter().any(|output| output.concealed > 0),
            "{codec:?}: {faint} of 700"
        );
        assert!(onset(&samples, Codec::G722, 15.0) < 19.06, "{codec:?}");
    }
}

#[test]
fn talk_after_a_pause_without_packets_is_heard_from_its_first_sample() {
    let mut call = Call::default();
    let packets = encode(Codec::Pcmu, (9, 20), tone(1000.0, 0.5));
    call.speak(1, Codec::Pcmu, 20, packets, |start| {
        ((0.0..1.0).contains(&(start % 2.0)) || start >= 8.0).then_some(start + 0.005)
    });
    call.listen(2, Codec::Pcmu);
    let samples = heard(&call.run(8), 2);
    for spurt in [2.0, 4.0, 6.0] {
        let start = onset(&samples, Codec::Pcmu, spurt - 0.5);
        assert!(
            start - spurt < 0.06
                && rms(&samples[((start + 0.98) * 8000.0) as usize..][..120]) > 0.33
        );
    }
}

#[test]
fn loud_voices_together_are_limited_and_not_clipped() {
    let mut call = Call::default();
    for (leg, hertz) in [(1, 300.0), (2, 470.0), (3, 710.0), (4, 1130.0)] {
        call.speak(leg, Codec::Pcma, 20, encode(Codec::Pcma, (2, 20), tone(hertz, 0.9)), Some);
    }
    call.listen(9, Codec::Pcma);
    let samples = &heard(&call.run(2), 9)[4000..];
    let near_full = samples.iter().filter(|sample| sample.abs() > 0.8).count();
    assert!(
        samples.iter().all(|sample| sample.abs() < 0.93)
            && near_full < samples.len() / 50
            && rms(samples) > 0.25
    );
}

#[test]
fn fifty_listeners_share_one_encoder_but_for_the_four_who_are_loudest() {
    let mut call = Call::default();
    for leg in 0..50 {
        let amplitude = if leg < 6 { 0.4 / 2f32.powi(leg as i32) } else { 0.0 };
        call.speak(
            leg,
            Codec::Pcmu,
            20,
            encode(Codec::Pcmu, (5, 20), tone(300.0 + 50.0 * leg as f64, amplitude)),
            Some,
        );
        call.listen(leg, Codec::Opus);
    }
    let last = call.run(4).pop().unwrap();
    let mut portions: Vec<_> = last
        .portions
        .iter()
        .map(|portion| (portion.slots.len(), portion.speakers.to_vec()))
        .collect();
    portions.sort();
    assert_eq!(
        portions,
        [
            (1, vec![0, 1, 2]),
            (1, vec![0, 1, 3]),
            (1, vec![0, 2, 3]),
            (1, vec![1, 2, 3]),
            (46, vec![0, 1, 2, 3])
        ]
    );
    assert_eq!(last.levels[..2], [(0, 11), (1, 17)]);
}

proptest! {
    #![proptest_config(repeatable(40))]

    #[test]
    fn rubbish_under_wild_timestamps_never_stops_the_mix(seed: u64) {
        let (mut call, mut rng) = (Call::default(), fastrand::Rng::with_seed(seed));
        for n in 0..600u32 {
            let leg = rng.usize(..4);
            let timestamp = (n * 240).wrapping_add(rng.u32(..) >> rng.u8(..32) >> rng.u8(..32));
            let payload = (0..rng.usize(..2000) >> rng.u8(..8)).map(|_| rng.u8(..)).collect();
            call.packets.push((f64::from(n) * 0.005 + rng.f64() * 0.1, leg as Id, CODECS[leg], timestamp, payload));
        }
        call.listen(9, Codec::Pcmu);
        prop_assert_eq!(heard(&call.run(3), 9).len(), 3 * 8000);
    }
}
