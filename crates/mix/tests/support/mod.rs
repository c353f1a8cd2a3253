//! Signals, and the codecs' own libraries to send and hear them with.
#![allow(dead_code, reason = "each test file uses a part")]

use std::f32::consts::TAU;

use audio_codec::{Decoder as _, Encoder as _, g722, pcma, pcmu};
use proptest::test_runner::{Config, RngSeed};
use ropus::{Application, Channels, DecodeMode};
use trestle_mix::{Id, Output, Portion};
use trestle_wire::payload::Codec;

pub(crate) const CODECS: [Codec; 4] = [Codec::Opus, Codec::G722, Codec::Pcmu, Codec::Pcma];

pub(crate) fn rate(codec: Codec) -> usize {
    if codec == Codec::G722 { 16_000 } else { codec.clock_rate() as usize }
}

/// Packets of `millis` each, of a signal that is given by its time in seconds.
pub(crate) fn encode(
    codec: Codec,
    (seconds, millis): (usize, usize),
    signal: impl Fn(f64) -> f32,
) -> Vec<Vec<u8>> {
    let lengths = vec![rate(codec) * millis / 1000; seconds * 1000 / millis];
    encode_lengths(codec, &lengths, signal)
}

/// One packet for each of `lengths`, which are in samples.
pub(crate) fn encode_lengths(
    codec: Codec,
    lengths: &[usize],
    signal: impl Fn(f64) -> f32,
) -> Vec<Vec<u8>> {
    let mut pcm = (0..).map(|n| (signal(f64::from(n) / rate(codec) as f64) * 32_767.0) as i16);
    let mut opus =
        ropus::Encoder::builder(48_000, Channels::Mono, Application::Audio).build().unwrap();
    let (mut wide, mut out) = (g722::G722Encoder::new(), [0; 2000]);
    let packet = |length: &usize| {
        let frame = &Vec::from_iter(pcm.by_ref().take(*length));
        let len = match codec {
            Codec::Opus => opus.encode(frame, &mut out).unwrap(),
            Codec::G722 => wide.encode_into(frame, &mut out).unwrap(),
            Codec::Pcmu => pcmu::PcmuEncoder::new().encode_into(frame, &mut out).unwrap(),
            _ => pcma::PcmaEncoder::new().encode_into(frame, &mut out).unwrap(),
        };
        out[..len].to_vec()
    };
    lengths.iter().map(packet).collect()
}

pub(crate) fn tone(hertz: f64, amplitude: f32) -> impl Fn(f64) -> f32 {
    move |time| amplitude * (TAU * (time * hertz).fract() as f32).sin()
}

/// What a slot hears, in its codec's samples, if it plays each packet as it leaves the mixer.
pub(crate) fn heard(outputs: &[Output], slot: Id) -> Vec<f32> {
    let (mut opus, mut wide) =
        (ropus::Decoder::new(48_000, Channels::Mono).unwrap(), g722::G722Decoder::new());
    let mut decode = |portion: &Portion| {
        let mut pcm = [0; 960];
        let len = match portion.codec {
            Codec::Opus => opus.decode(&portion.payload, &mut pcm, DecodeMode::Normal).unwrap(),
            Codec::G722 => wide.decode_into(&portion.payload, &mut pcm).unwrap(),
            Codec::Pcmu => {
                pcmu::PcmuDecoder::new().decode_into(&portion.payload, &mut pcm).unwrap()
            }
            _ => pcma::PcmaDecoder::new().decode_into(&portion.payload, &mut pcm).unwrap(),
        };
        pcm.into_iter().take(len).map(|sample| f32::from(sample) / 32_768.0)
    };
    let frame = |output: &Output| {
        let own = Vec::from_iter(output.portions.iter().filter(|p| p.slots.contains(&slot)));
        let samples = Vec::from_iter(own.iter().copied().flat_map(&mut decode));
        assert_eq!(samples.len(), rate(own[0].codec) / 50);
        samples
    };
    outputs.iter().flat_map(frame).collect()
}

pub(crate) fn rms(samples: &[f32]) -> f32 {
    (samples.iter().map(|sample| sample * sample).sum::<f32>() / samples.len() as f32).sqrt()
}

/// The first time in seconds from `from` at which a sound is heard.
pub(crate) fn onset(samples: &[f32], codec: Codec, from: f64) -> f64 {
    let start = (from * rate(codec) as f64) as usize;
    (start + samples[start..].iter().position(|sample| sample.abs() > 0.1).unwrap()) as f64
        / rate(codec) as f64
}

/// The same cases on every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
pub(crate) fn repeatable(cases: u32) -> Config {
    // The `proptest!` macro applies the environment on top of this.
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
