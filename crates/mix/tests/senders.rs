//! Senders whose packets are of odd lengths, or whose timestamps are wrong, are heard cleanly.

mod support;

use std::f32::consts::TAU;
use std::ops::Range;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use support::*;
use trestle_mix::{FRAME, Hears, Listener, Mixer, Order, Output, Packet};
use trestle_wire::payload::Codec;

/// No whole number of its periods fits a packet, so one that is skipped or repeated breaks the tone.
const HERTZ: f64 = 437.0;

const LISTENER: u64 = 9;

#[derive(Clone)]
struct Sent {
    /// In seconds, as `arrives` is.
    starts: f64,
    arrives: f64,
    number: u16,
    codec: Codec,
    timestamp: u32,
    payload: Vec<u8>,
}

#[derive(Clone)]
struct Sender {
    /// Whether the mixer is given the sequence numbers.
    numbered: bool,
    seconds: f64,
    packets: Vec<Sent>,
}

impl Sender {
    /// A tone in packets of 20 ms, with exact timestamps, over a perfect link.
    fn exact(codec: Codec, seconds: usize) -> Self {
        Self::new(codec, &vec![20.0; seconds * 50], tone(HERTZ, 0.3))
    }

    /// One packet for each of `millis`. The numbers and timestamps wrap early on.
    fn new(codec: Codec, millis: &[f64], signal: impl Fn(f64) -> f32) -> Self {
        let lengths =
            Vec::from_iter(millis.iter().map(|ms| (ms * rate(codec) as f64) as usize / 1000));
        let (mut packets, mut samples) = (Vec::new(), 0);
        for (payload, length) in encode_lengths(codec, &lengths, signal).into_iter().zip(&lengths) {
            let starts = samples as f64 / rate(codec) as f64;
            let ticks = samples * codec.clock_rate() as usize / rate(codec);
            packets.push(Sent {
                starts,
                arrives: starts + 0.003,
                number: 65_500u16.wrapping_add(packets.len() as u16),
                timestamp: (u32::MAX - 9000).wrapping_add(ticks as u32),
                codec,
                payload,
            });
            samples += length;
        }
        Self { numbered: true, seconds: samples as f64 / rate(codec) as f64, packets }
    }

    fn with(&self, mut change: impl FnMut(usize, &mut Sent)) -> Self {
        let mut changed = self.clone();
        changed.packets.iter_mut().enumerate().for_each(|(n, packet)| change(n, packet));
        changed
    }

    /// Each timestamp is this far after the one before.
    fn stepping(&self, mut step: impl FnMut() -> u32) -> Self {
        let mut timestamp = 0u32;
        self.with(|_, packet| {
            timestamp = timestamp.wrapping_add(step());
            packet.timestamp = timestamp;
        })
    }

    /// From its first second on, the link loses 3% of the packets. It delays each by up to `jitter`.
    fn over_bad_link(&self, jitter: f64) -> Self {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut sender = self.with(|_, packet| packet.arrives += rng.f64() * jitter);
        sender.packets.retain(|packet| packet.starts < 1.0 || rng.f64() > 0.03);
        sender
    }

    /// It sends nothing in the odd seconds but `others` packets that are not sound.
    fn pausing(&self, others: u16) -> Self {
        let mut sender = self.with(|_, packet| {
            let pauses = packet.starts as u16 / 2;
            packet.number = packet.number.wrapping_sub(pauses * 50).wrapping_add(pauses * others);
        });
        sender.packets.retain(|packet| packet.starts % 2.0 < 1.0);
        sender
    }

    fn mix(&self, mut mixer: Mixer, codec: Codec) -> Vec<Output> {
        let mut packets = self.packets.clone();
        packets.sort_by(|a, b| a.arrives.total_cmp(&b.arrives));
        let (start, mut packets) = (Instant::now(), packets.into_iter().peekable());
        mixer.take(Order::Listeners(vec![Listener {
            slot: LISTENER,
            codec,
            hears: Hears::AllBut(0),
        }]));
        let frame = |n: u32| {
            while let Some(sent) = packets.next_if(|next| next.arrives <= f64::from(n) * 0.02) {
                let packet = Packet {
                    voice: 1,
                    owner: None,
                    epoch: 0,
                    codec: sent.codec,
                    timestamp: sent.timestamp,
                    arrived: start + Duration::from_secs_f64(sent.arrives),
                    level: None,
                    payload: sent.payload,
                };
                mixer.take(match self.numbered {
                    true => Order::Numbered { sequence_number: sent.number, packet },
                    false => Order::Packet(packet),
                });
            }
            mixer.mix(start + FRAME * n)
        };
        (0..(self.seconds * 50.0) as u32).map(frame).collect()
    }

    /// What a PCMU listener hears.
    fn heard(&self) -> Vec<f32> {
        heard(&self.mix(Mixer::default(), Codec::Pcmu), LISTENER)
    }

    /// The damage from half a second on, when the codecs have settled.
    fn damage(&self) -> usize {
        damage(&self.heard(), 0.5..self.seconds)
    }
}

/// How many stretches of 10 ms are not the tone. A tone's next sample follows from its last two.
fn damage(samples: &[f32], seconds: Range<f64>) -> usize {
    let step = 2.0 * (TAU * HERTZ as f32 / 8000.0).cos();
    let breaks = |three: &[f32]| (three[0] + three[2] - step * three[1]).abs() > 0.04;
    let [from, to] = [seconds.start, seconds.end].map(|time| (time * 100.0) as usize);
    let is_damaged = |n: &usize| {
        let part = &samples[n * 80 - 2..][..82];
        !(0.18..0.24).contains(&rms(part)) || part.windows(3).any(breaks)
    };
    (from..to.min(samples.len() / 80)).filter(is_damaged).count()
}

/// The tone, but for a silence that ends at `time`, by whose end the delay can be measured.
fn tone_with_onset_at(time: f64) -> impl Fn(f64) -> f32 {
    move |now| if (time - 0.3..time).contains(&now) { 0.0 } else { tone(HERTZ, 0.3)(now) }
}

#[test]
fn packets_from_the_shortest_to_200_ms_are_heard_cleanly() {
    for codec in CODECS {
        let opus = [2.5, 5.0, 60.0, 120.0];
        for millis in if codec == Codec::Opus { opus } else { [1.0, 2.5, 128.0, 200.0] } {
            let sender =
                Sender::new(codec, &vec![millis; (4000.0 / millis) as usize], tone(HERTZ, 0.3));
            assert_eq!(sender.damage(), 0, "{codec:?} in {millis} ms");
        }
    }
}

#[test]
fn long_packets_that_start_with_a_burst_are_caught_up_with_cleanly() {
    // ffmpeg's -re reads the first half second at once.
    let sender = Sender::new(Codec::Pcmu, &[128.0; 110], tone_with_onset_at(13.0));
    let samples = sender.with(|_, packet| packet.arrives = (packet.arrives - 0.5).max(0.0)).heard();
    assert_eq!(damage(&samples, 0.5..12.0), 0);
    assert!(onset(&samples, Codec::Pcmu, 12.4) < 12.5 + 0.07);
}

#[test]
fn very_short_packets_may_come_in_long_bursts() {
    let sender = Sender::new(Codec::Pcma, &[2.5; 2400], tone(HERTZ, 0.3));
    let held = |_, packet: &mut Sent| packet.arrives = (packet.arrives / 0.35).ceil() * 0.35;
    assert_eq!(damage(&sender.with(held).heard(), 1.0..6.0), 0);
}

/// The senders of one tone, each with its own mistake in its timestamps.
fn wrongly_stamped(seconds: usize) -> Vec<(&'static str, Sender, Sender)> {
    let [opus, wide, narrow] =
        [Codec::Opus, Codec::G722, Codec::Pcmu].map(|codec| Sender::exact(codec, seconds));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut off = |n: usize, packet: &mut Sent| {
        packet.timestamp = n as u32 * 160 + rng.u32(..130);
    };
    vec![
        ("by the wall clock", narrow.with(&mut off), narrow.clone()),
        ("rounded to milliseconds", opus.stepping(|| rng.u32(949..=974)), opus.clone()),
        ("at 44.1 kHz", opus.stepping(|| 882), opus.clone()),
        ("at 8 kHz", opus.stepping(|| 160), opus),
        ("at the sampling rate", wide.stepping(|| 320), wide),
        ("at 90 kHz", narrow.stepping(|| 1800), narrow.clone()),
        ("standing still", narrow.stepping(|| 0), narrow.clone()),
        ("running backwards", narrow.stepping(|| 160u32.wrapping_neg()), narrow),
    ]
}

#[test]
fn consecutive_packets_sound_the_same_whatever_their_timestamps() {
    for (name, wrong, exact) in wrongly_stamped(4) {
        assert_eq!((wrong.damage(), exact.damage()), (0, 0), "{name}");
        assert!(wrong.heard() == exact.heard(), "{name}");
    }
}

#[test]
fn rounded_timestamps_are_made_up_for_even_without_sequence_numbers() {
    let mut rng = fastrand::Rng::with_seed(1);
    let rounded = Sender::exact(Codec::Opus, 3).stepping(|| rng.u32(949..=974));
    assert_eq!(Sender { numbered: false, ..rounded }.damage(), 0);
}

#[test]
fn a_voice_may_change_its_codec_at_any_packet() {
    let mut sender = Sender::exact(Codec::G722, 4);
    for (codec, part) in [(Codec::Pcmu, 50..100), (Codec::Pcma, 100..150)] {
        sender.packets[part.clone()].clone_from_slice(&Sender::exact(codec, 4).packets[part]);
    }
    let samples = sender.heard();
    for second in [0.0, 1.0, 2.0, 3.0] {
        assert_eq!(damage(&samples, second + 0.1..second + 1.0), 0, "{second}");
    }
}

#[test]
fn wrong_timestamps_add_nothing_to_the_damage_of_a_bad_link() {
    for (name, wrong, exact) in wrongly_stamped(12) {
        for jitter in [0.0, 0.08] {
            let [wrong, exact] = [&wrong, &exact].map(|s| s.over_bad_link(jitter).damage());
            assert!(wrong <= exact + 3, "{name}, jitter {jitter}: {wrong} against {exact}");
        }
    }
}

#[test]
fn talk_after_a_pause_is_whole_whatever_the_timestamps_and_the_comfort_noise() {
    for (name, wrong, exact) in wrongly_stamped(7) {
        for (sender, others) in [(&exact, 0), (&exact, 1), (&wrong, 0), (&wrong, 1)] {
            let outputs = sender.pausing(others).mix(Mixer::default(), Codec::Pcmu);
            let samples = heard(&outputs, LISTENER);
            for spurt in [2.0, 4.0] {
                let start = onset(&samples, Codec::Pcmu, spurt - 0.5);
                // A codec with a memory takes a while to get over the packets that were cut out.
                let settled = if sender.packets[0].codec == Codec::Pcmu { 0.01 } else { 0.2 };
                assert!(start - spurt < 0.07, "{name}: {start}");
                assert_eq!(damage(&samples, start + settled..start + 0.97), 0, "{name}");
            }
            assert!(outputs.iter().all(|output| output.concealed == 0), "{name}");
        }
    }
}

#[test]
fn numbers_that_dtmf_uses_up_are_no_loss() {
    let dtmf = |n: usize, packet: &mut Sent| {
        let events = n / 50 * 13 + (n % 50).saturating_sub(37);
        packet.number = packet.number.wrapping_add(events as u16);
    };
    for (name, wrong, exact) in wrongly_stamped(4) {
        assert_eq!((wrong.with(dtmf).damage(), exact.with(dtmf).damage()), (0, 0), "{name}");
    }
}

#[test]
fn sound_goes_on_in_time_after_dtmf_that_took_its_place() {
    let mut sender = Sender::exact(Codec::Pcmu, 3);
    sender =
        sender.with(|n, packet| packet.number = packet.number.wrapping_add(3 * u16::from(n >= 60)));
    sender.packets.drain(50..60);
    let outputs = sender.mix(Mixer::default(), Codec::Pcmu);
    assert_eq!(damage(&heard(&outputs, LISTENER), 1.25..3.0), 0);
    assert!(outputs.iter().all(|output| output.concealed == 0));
}

#[test]
fn one_stray_timestamp_costs_nothing() {
    let stray = |n: usize, packet: &mut Sent| packet.timestamp *= u32::from(n % 50 != 49);
    let sender = Sender::exact(Codec::Pcmu, 6);
    assert_eq!(sender.with(stray).damage(), 0);
}

#[test]
fn a_step_in_the_timestamps_costs_nothing() {
    for step in [-800_000, -2400, -160, 160, 2400, 800_000] {
        let jump = |n: usize, packet: &mut Sent| {
            packet.timestamp = packet.timestamp.wrapping_add_signed(step * i32::from(n >= 75));
        };
        assert_eq!(Sender::exact(Codec::Pcmu, 3).with(jump).damage(), 0, "{step}");
    }
}

#[test]
fn the_parts_of_a_frame_that_share_its_timestamp_play_in_turn() {
    let sender = Sender::new(Codec::Pcmu, &[175.0, 25.0].repeat(25), tone(HERTZ, 0.3));
    let as_first_part = |n: usize, packet: &mut Sent| {
        let first = &sender.packets[n / 2 * 2];
        (packet.timestamp, packet.arrives) = (first.timestamp, first.arrives);
    };
    assert_eq!(sender.with(as_first_part).damage(), 0);
}

#[test]
fn the_packet_time_may_change_at_any_packet() {
    let millis = [40, 20, 30, 10, 60].map(|ms| vec![f64::from(ms); 2400 / ms as usize]).concat();
    let played = Sender::new(Codec::Pcma, &millis, tone(HERTZ, 0.3));
    assert_eq!(played.damage(), 0);
    // A microphone's packet leaves only when it is full, so the first of 60 ms is late.
    let live = played.with(|n, packet| packet.arrives += millis[n] / 1000.0).heard();
    assert_eq!((damage(&live, 0.5..9.6), damage(&live, 9.75..12.0)), (0, 0));
}

#[test]
fn a_clock_that_is_half_a_percent_off_causes_no_gap_and_no_growing_delay() {
    let sender = Sender::new(Codec::Pcmu, &[20.0; 6100], tone_with_onset_at(120.0));
    for speed in [0.995, 0.999, 1.001, 1.005] {
        let samples = sender.with(|_, packet| packet.arrives /= speed).heard();
        let delay = onset(&samples, Codec::Pcmu, 119.9 / speed) - 120.0 / speed;
        assert_eq!(damage(&samples, 0.5..119.0), 0, "{speed}");
        assert!((0.015..0.07).contains(&delay), "{delay} s at {speed}");
    }
}

#[test]
fn the_delay_comes_down_after_bursts_even_in_sound_without_pauses() {
    let sender = Sender::new(Codec::Pcmu, &[20.0; 1100], tone_with_onset_at(21.0));
    let held = |_, packet: &mut Sent| {
        if (1.0..10.4).contains(&packet.starts) {
            packet.arrives = (packet.arrives / 0.8).ceil() * 0.8;
        }
    };
    let samples = sender.with(held).heard();
    assert_eq!(damage(&samples, 11.0..20.5), 0);
    assert!(onset(&samples, Codec::Pcmu, 20.9) < 21.07);
}

#[test]
fn a_lasting_rise_in_the_delay_costs_one_gap() {
    let slower = |n: usize, packet: &mut Sent| packet.arrives += if n < 100 { 0.0 } else { 0.3 };
    let samples = Sender::exact(Codec::Pcmu, 10).with(slower).heard();
    assert_eq!(damage(&samples, 2.4..10.0), 0);
}

#[test]
fn jitter_alone_does_no_damage_once_it_is_known() {
    for codec in [Codec::Opus, Codec::Pcmu] {
        let mut rng = fastrand::Rng::with_seed(1);
        let sender = Sender::exact(codec, 10).with(|_, packet| packet.arrives += rng.f64() * 0.03);
        assert_eq!(damage(&sender.heard(), 2.0..10.0), 0, "{codec:?}");
    }
}

#[test]
fn a_packet_that_comes_twice_or_very_late_is_played_once() {
    let mut sender = Sender::exact(Codec::Pcmu, 4);
    for delay in [0.001, 0.1, 1.5] {
        let again = sender.with(|_, packet| packet.arrives += delay);
        sender.packets.extend(again.packets.into_iter().step_by(7));
    }
    assert_eq!(sender.damage(), 0);
}

#[test]
fn a_slot_that_wants_short_packets_gets_two_of_10_ms_for_each_frame() {
    for codec in CODECS {
        let mut mixer = Mixer::default();
        mixer.take(Order::ShortPackets(vec![LISTENER]));
        let outputs = Sender::exact(Codec::Pcmu, 2).mix(mixer, codec);
        for output in &outputs {
            let lengths = Vec::from_iter(output.portions.iter().map(|portion| portion.duration()));
            assert_eq!((lengths, output.encoders()), (vec![Duration::from_millis(10); 2], 1));
        }
        let samples = heard(&outputs, LISTENER).into_iter().step_by(rate(codec) / 8000);
        assert_eq!(damage(&Vec::from_iter(samples), 0.5..2.0), 0, "{codec:?}");
    }
}

#[test]
fn short_packets_go_only_to_the_slots_that_want_them_and_only_while_they_do() {
    let mut mixer = Mixer::default();
    let listener = |slot| Listener { slot, codec: Codec::Pcma, hears: Hears::AllBut(slot) };
    mixer.take(Order::Listeners([1, 2, 3].map(listener).into()));
    let mut sizes = |short: &[u64]| {
        mixer.take(Order::ShortPackets(short.into()));
        let portions = mixer.mix(Instant::now()).portions;
        Vec::from_iter(portions.into_iter().map(|portion| (portion.slots, portion.payload.len())))
    };
    assert_eq!(sizes(&[2]), [(vec![1, 3], 160), (vec![2], 80), (vec![2], 80)]);
    assert_eq!(sizes(&[]), [(vec![1, 2, 3], 160)]);
}

proptest! {
    #![proptest_config(repeatable(40))]

    #[test]
    fn a_voice_is_heard_again_after_any_wild_numbers_and_timestamps(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let wild = |n: usize, packet: &mut Sent| {
            if n < 100 {
                packet.number ^= rng.u16(..) >> rng.u8(..16) >> rng.u8(..16);
                packet.timestamp ^= rng.u32(..) >> rng.u8(..32) >> rng.u8(..32);
                packet.payload.resize(rng.usize(..2000) >> rng.u8(..8), 0);
                packet.arrives += rng.f64() * 0.1;
            }
        };
        prop_assert_eq!(damage(&Sender::exact(Codec::Pcmu, 12).with(wild).heard(), 8.0..12.0), 0);
    }
}
