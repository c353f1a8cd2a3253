//! The codecs, each at its own sampling rate and in one channel.

use audio_codec::{g722, pcma, pcmu};
use ropus::{Application, Channels, DecodeMode, InbandFec};
use trestle_wire::payload::Codec;

use crate::conceal::Concealer;
use crate::{FRAME_SAMPLES, RATE};

/// The longest packet that a receiver should take (RFC 3551 section 4.2). Opus itself ends at 120 ms.
const MAX_MILLIS: usize = 200;

/// The most samples in a packet, which are those of Opus's longest.
const MAX_SAMPLES: usize = 6 * FRAME_SAMPLES;

/// Speech at the mix's rate gains nothing audible from more, which costs twice the time.
const OPUS_COMPLEXITY: u8 = 5;

/// A mix serves many links, so it always carries redundancy for this much loss.
const OPUS_EXPECTED_LOSS: u8 = 5;

const FULL_SCALE: f32 = 32_768.0;

/// G.722 samples twice as fast as its RTP clock runs (RFC 3551 section 4.5.2).
pub(crate) fn sampling_rate(codec: Codec) -> usize {
    if codec == Codec::G722 { 16_000 } else { codec.clock_rate() as usize }
}

/// The samples in a payload, unless it is malformed or too long.
pub(crate) fn samples_in(codec: Codec, payload: &[u8]) -> Option<usize> {
    let samples = match codec {
        Codec::Opus => {
            ropus::opus::decoder::opus_packet_get_nb_samples(payload, RATE as i32).ok()? as usize
        }
        Codec::G722 => 2 * payload.len(),
        _ => payload.len(),
    };
    let most = MAX_SAMPLES.min(sampling_rate(codec) * MAX_MILLIS / 1000);
    (1..=most).contains(&samples).then_some(samples)
}

pub(crate) enum Decoder {
    Opus(Box<ropus::Decoder>),
    /// These have no concealment of their own.
    Waveform(Box<dyn audio_codec::Decoder>, Concealer),
}

impl Decoder {
    pub(crate) fn new(codec: Codec) -> Option<Self> {
        let decoder: Box<dyn audio_codec::Decoder> = match codec {
            Codec::Opus => {
                return Some(Self::Opus(
                    ropus::Decoder::new(RATE as u32, Channels::Mono).ok()?.into(),
                ));
            }
            Codec::G722 => Box::new(g722::G722Decoder::new()),
            Codec::Pcmu => Box::new(pcmu::PcmuDecoder::new()),
            Codec::Pcma => Box::new(pcma::PcmaDecoder::new()),
            _ => return None,
        };
        Some(Self::Waveform(decoder, Concealer::new(sampling_rate(codec))))
    }

    /// Fills `out`, which is as long as the payload. What cannot be decoded is concealed.
    pub(crate) fn decode(&mut self, payload: &[u8], out: &mut [f32]) {
        let pcm = &mut [0; MAX_SAMPLES][..out.len()];
        let decoded = match self {
            Self::Opus(decoder) => decoder.decode(payload, pcm, DecodeMode::Normal).ok(),
            Self::Waveform(decoder, _) => decoder.decode_into(payload, pcm).ok(),
        };
        if decoded != Some(out.len()) {
            return self.conceal(None, out);
        }
        to_floats(pcm, out);
        if let Self::Waveform(_, concealer) = self {
            concealer.follow(out);
        }
    }

    /// Fills `out` in place of audio that was lost just before the payload `next`.
    pub(crate) fn conceal(&mut self, next: Option<&[u8]>, out: &mut [f32]) {
        match self {
            Self::Opus(decoder) => {
                let pcm = &mut [0; MAX_SAMPLES][..out.len()];
                let mode = if next.is_some() { DecodeMode::Fec } else { DecodeMode::Normal };
                // It leaves silence if it fails.
                _ = decoder.decode(next.unwrap_or_default(), pcm, mode);
                to_floats(pcm, out);
            }
            Self::Waveform(_, concealer) => concealer.invent(out),
        }
    }
}

fn to_floats(pcm: &[i16], out: &mut [f32]) {
    out.iter_mut().zip(pcm).for_each(|(out, sample)| *out = f32::from(*sample) / FULL_SCALE);
}

pub(crate) enum Encoder {
    Opus(Box<ropus::Encoder>),
    Waveform(Box<dyn audio_codec::Encoder>),
}

impl Encoder {
    pub(crate) fn new(codec: Codec) -> Option<Self> {
        Some(match codec {
            Codec::Opus => {
                let builder =
                    ropus::Encoder::builder(RATE as u32, Channels::Mono, Application::Voip)
                        .bitrate(ropus::Bitrate::Bits(crate::bitrate(codec).0 as u32))
                        .complexity(OPUS_COMPLEXITY)
                        .inband_fec(InbandFec::Enabled)
                        .packet_loss_perc(OPUS_EXPECTED_LOSS);
                Self::Opus(builder.build().ok()?.into())
            }
            Codec::G722 => Self::Waveform(Box::new(g722::G722Encoder::new())),
            Codec::Pcmu => Self::Waveform(Box::new(pcmu::PcmuEncoder::new())),
            Codec::Pcma => Self::Waveform(Box::new(pcma::PcmaEncoder::new())),
            _ => return None,
        })
    }

    /// The payload of one frame, or of half a frame.
    pub(crate) fn encode(&mut self, samples: &[f32]) -> Option<Vec<u8>> {
        let (pcm, mut payload) = (&mut [0; FRAME_SAMPLES][..samples.len()], [0; 400]);
        pcm.iter_mut()
            .zip(samples)
            .for_each(|(pcm, sample)| *pcm = (sample * FULL_SCALE).round() as i16);
        let len = match self {
            Self::Opus(encoder) => encoder.encode(pcm, &mut payload).ok()?,
            Self::Waveform(encoder) => encoder.encode_into(pcm, &mut payload).ok()?,
        };
        Some(payload[..len].to_vec())
    }
}
