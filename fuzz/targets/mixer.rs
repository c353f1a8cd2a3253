//! The mixer and its codecs: whatever the voices send, every listener gets every frame.
#![no_main]

use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use trestle_fuzz::input::{Bytes, Rare, Script};
use trestle_fuzz::seeds;
use trestle_mix::{FRAME, Hears, Listener, Mixer, Order, Packet, Portion, SILENCE};
use trestle_wire::payload::Codec;

/// Mixing is slow, and this is long enough for a voice to pause and start again.
const MAX_FRAMES: usize = 30;

/// Opus has by far the most to get wrong.
const CODECS: [Codec; 6] =
    [Codec::Opus, Codec::Opus, Codec::Opus, Codec::G722, Codec::Pcmu, Codec::Pcma];

#[derive(Debug, Arbitrary)]
enum Step {
    Packet {
        voice: u8,
        restart: Rare<u8>,
        jump: Rare<i32>,
        level: Rare<u8>,
        renumber: Rare<i16>,
        payload: Bytes<200>,
    },
    /// The last voice goes on, after this many lost packets.
    More {
        lost: Rare<u8>,
        payload: Bytes<60>,
    },
    Mix {
        stall: Rare<u8>,
    },
    Listeners(Vec<(u8, Rare<u8>)>),
    /// One bit for each slot.
    ShortPackets(u8),
}

fn codec(choice: u8) -> Codec {
    CODECS[usize::from(choice) % CODECS.len()]
}

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds::noise(600)), |script: Script<(), Step>| {
    run(script.1);
});

fn run(steps: Vec<Step>) {
    let (mut mixer, mut now, mut listeners) = (Mixer::default(), Instant::now(), Vec::new());
    let mut voices: [Packet; 6] = std::array::from_fn(|voice| Packet {
        voice: voice as u64,
        owner: Some(voice as u64),
        epoch: 0,
        codec: CODECS[voice],
        timestamp: 0,
        arrived: now,
        level: None,
        payload: Vec::new(),
    });
    let (mut last, mut frames, mut numbers) = (0, 0, [0u16; 6]);
    let drain = std::iter::repeat_with(|| Step::Mix { stall: Rare(None) }).take(4);
    for step in steps.into_iter().chain(drain) {
        let (lost, payload) = match step {
            Step::Packet { voice, restart, jump, level, renumber, payload } => {
                last = usize::from(voice) % voices.len();
                let voice = &mut voices[last];
                if let Some(choice) = restart.0 {
                    (voice.epoch, voice.codec) = (choice.into(), codec(choice));
                }
                let jump = jump.0.map_or(0, |jump| jump >> (jump & 31));
                voice.timestamp = voice.timestamp.wrapping_add_signed(jump);
                let renumber = renumber.0.map_or(0, |step| step >> (step & 15));
                numbers[last] = numbers[last].wrapping_add_signed(renumber);
                voice.level = level.0.map(|level| level & SILENCE);
                (0, payload.0)
            }
            Step::More { lost, payload } => (lost.0.unwrap_or(0) % 4, payload.0),
            Step::Listeners(wanted) => {
                let listener = |((choice, only), slot): (&(u8, Rare<u8>), u64)| Listener {
                    slot,
                    codec: codec(*choice),
                    hears: only.0.map_or(Hears::AllBut(slot), |id| Hears::Only((id % 8).into())),
                };
                listeners = wanted.iter().zip(0..3).map(listener).collect();
                mixer.take(Order::Listeners(listeners.clone()));
                continue;
            }
            Step::ShortPackets(bits) => {
                let slots = (0..3).filter(|slot| bits >> slot & 1 == 1);
                mixer.take(Order::ShortPackets(slots.collect()));
                continue;
            }
            Step::Mix { .. } if frames == MAX_FRAMES => return,
            Step::Mix { stall } => {
                (now, frames) =
                    (now + FRAME * (1 + 2 * u32::from(stall.0.unwrap_or(0))), frames + 1);
                check(&mut mixer, &listeners, now);
                continue;
            }
        };
        let voice = &mut voices[last];
        let ticks = voice.codec.clock_rate() / 50 * (1 + u32::from(lost));
        voice.timestamp = voice.timestamp.wrapping_add(ticks);
        numbers[last] = numbers[last].wrapping_add(1 + u16::from(lost));
        let packet = Packet { arrived: now, payload, ..voice.clone() };
        mixer.take(match last {
            0 => Order::Packet(packet),
            _ => Order::Numbered { sequence_number: numbers[last], packet },
        });
    }
}

fn check(mixer: &mut Mixer, listeners: &[Listener], now: Instant) {
    let output = mixer.mix(now);
    assert!(output.levels.iter().all(|(_, level)| *level <= SILENCE));
    for listener in listeners {
        let own = || output.portions.iter().filter(|own| own.slots.contains(&listener.slot));
        assert!(own().all(|own| own.codec == listener.codec && !own.payload.is_empty()));
        assert_eq!(own().map(Portion::duration).sum::<Duration>(), FRAME);
    }
}
