//! H.264 (RFC 6184) and H.265 (RFC 7798). A frame is its NAL units, each after its length in four bytes.
//!
//! Parameter sets stay in the frames, so one track can hold streams of any size from any sender.

use std::io::Read;

use h264_reader::rbsp::ByteReader;
use trestle_wire::Malformed;
use trestle_wire::payload::{Codec, Context, Unit};

use super::{Depacketizer, Description};
use crate::block::Block;

const LENGTH_LEN: usize = 4;

/// The types of parameter sets.
const H264_SPS: u8 = 7;
const H264_PPS: u8 = 8;
const H265_VPS: u8 = 32;
const H265_SPS: u8 = 33;
const H265_PPS: u8 = 34;

/// The bits of a fragment's header.
const START: u8 = 0x80;
const END: u8 = 0x40;

enum Packing {
    Single,
    Aggregation,
    Fragment,
    /// A delimiter, or a summary that is only for RTP.
    Needless,
}

pub(super) struct NalUnits {
    codec: Codec,
    context: Context,
    /// Where in the frame the unit starts whose last fragment is still to come.
    open: Option<usize>,
}

impl NalUnits {
    pub(super) fn new(codec: Codec) -> Self {
        Self { codec, context: Context::default(), open: None }
    }

    fn kind(&self, unit: &[u8]) -> Option<u8> {
        unit.first()
            .map(|first| if self.codec == Codec::H265 { first >> 1 & 0x3F } else { first & 0x1F })
    }

    fn packing(&self, unit: &[u8]) -> Result<Packing, Malformed> {
        Ok(match (self.codec == Codec::H265, self.kind(unit).ok_or(Malformed)?) {
            (false, 24) | (true, 48) => Packing::Aggregation,
            (false, 28) | (true, 49) => Packing::Fragment,
            (false, 0 | 9 | 25..) | (true, 35 | 51..) => Packing::Needless,
            // PACI wraps a unit in a header that is not read here.
            (true, 50) => return Err(Malformed),
            _ => Packing::Single,
        })
    }

    fn whole(&mut self, unit: &[u8], frame: &mut Block) -> Result<(), Malformed> {
        if matches!(self.packing(unit)?, Packing::Single) {
            self.begin(frame)?;
            frame.extend(unit);
            self.end(frame)?;
        }
        Ok(())
    }

    fn fragment(&mut self, payload: &[u8], frame: &mut Block) -> Result<(), Malformed> {
        let (header, flags, data): (&[u8], _, _) = match (self.codec, payload) {
            (Codec::H265, [first, second, flags, data @ ..]) => {
                (&[first & 0x81 | (flags & 0x3F) << 1, *second], flags, data)
            }
            (Codec::H264 | Codec::H264Svc, [first, flags, data @ ..]) => {
                (&[first & 0xE0 | flags & 0x1F], flags, data)
            }
            _ => return Err(Malformed),
        };
        if flags & START != 0 {
            self.begin(frame)?;
            frame.extend(header);
        }
        self.open.ok_or(Malformed)?;
        frame.extend(data);
        if flags & END != 0 { self.end(frame) } else { Ok(()) }
    }

    fn begin(&mut self, frame: &mut Block) -> Result<(), Malformed> {
        frame.extend(&[0; LENGTH_LEN]);
        self.open.replace(frame.data().len()).map_or(Ok(()), |_| Err(Malformed))
    }

    fn end(&mut self, frame: &mut Block) -> Result<(), Malformed> {
        let (before, unit) = frame.data_mut().split_at_mut(self.open.take().ok_or(Malformed)?);
        *before.last_chunk_mut().ok_or(Malformed)? = (unit.len() as u32).to_be_bytes();
        let said = self.codec.inspect(unit, false)?;
        if said.sets != 0
            && let Some(context) = self.context.after(self.codec, unit, &said)
        {
            self.context = context;
        }
        Ok(())
    }

    /// The newest parameter set of a type, after its length in two bytes. The others are in the frames.
    fn listed(&self, kind: u8) -> Option<Vec<u8>> {
        let set = self.context.sets().filter(|set| self.kind(set) == Some(kind)).last()?;
        Some([&(set.len() as u16).to_be_bytes(), set].concat())
    }

    /// An AVCDecoderConfigurationRecord of ISO/IEC 14496-15.
    fn avc_configuration(&self) -> Option<Vec<u8>> {
        let (sps, pps) = (self.listed(H264_SPS)?, self.listed(H264_PPS)?);
        let profile_and_level = sps.get(3..6)?;
        // Lengths of four bytes, and one set of each type.
        Some([&[1], profile_and_level, &[0xFF, 0xE1], &sps, &[1], &pps].concat())
    }

    /// An HEVCDecoderConfigurationRecord. Decoders take chroma format and bit depth from the SPS, so
    /// they are stated as the profile has them as a rule.
    fn hevc_configuration(&self) -> Option<Vec<u8>> {
        let mut start = [0; 13];
        ByteReader::without_skip(self.listed(H265_SPS)?.get(4..)?).read_exact(&mut start).ok()?;
        let [layering, profile_tier_level @ ..] = start;
        let depth = if profile_tier_level[0] & 0x1F == 2 { 0xFA } else { 0xF8 };
        let layers = ((layering >> 1 & 7) + 1).min(7) << 3 | (layering & 1) << 2 | 3;
        let rest = [0xF0, 0, 0xFC, 0xFD, depth, depth, 0, 0, layers, 3];
        let mut record = [&[1][..], &profile_tier_level, &rest].concat();
        for kind in [H265_VPS, H265_SPS, H265_PPS] {
            record.extend([kind, 0, 1]);
            record.extend(self.listed(kind)?);
        }
        Some(record)
    }
}

impl Depacketizer for NalUnits {
    fn reset(&mut self) {
        self.open = None;
    }

    fn append(&mut self, payload: &[u8], frame: &mut Block) -> Result<(), Malformed> {
        match self.packing(payload)? {
            Packing::Single | Packing::Needless => self.whole(payload, frame),
            Packing::Fragment => self.fragment(payload, frame),
            Packing::Aggregation => {
                let header_len = if self.codec == Codec::H265 { 2 } else { 1 };
                let mut rest = payload.get(header_len..).ok_or(Malformed)?;
                while let Some((len, tail)) = rest.split_first_chunk() {
                    let len = u16::from_be_bytes(*len).into();
                    let (unit, tail) = tail.split_at_checked(len).ok_or(Malformed)?;
                    self.whole(unit, frame)?;
                    rest = tail;
                }
                Ok(())
            }
        }
    }

    fn is_whole(&self) -> bool {
        self.open.is_none()
    }

    fn lacking_sets(&self, key: &Unit) -> Vec<u8> {
        let sets = self.context.preamble(self.codec, key, false);
        sets.flat_map(|set| [&(set.len() as u32).to_be_bytes(), set].concat()).collect()
    }

    fn describe(&self) -> Option<Description> {
        let (codec_id, codec_private) = match self.codec {
            Codec::H265 => ("V_MPEGH/ISO/HEVC", self.hevc_configuration()?),
            _ => ("V_MPEG4/ISO/AVC", self.avc_configuration()?),
        };
        let resolution = self.context.resolution?;
        Some(Description { codec: self.codec, codec_id, codec_private, resolution })
    }
}
