//! The start of a well-formed payload in each format, since the captures hold only VP8 and Opus.

use trestle_wire::payload::Codec;

const H264_KEY: [&[u8]; 3] =
    [b"\x67\x42\xC0\x1E\xD9\x00\xA0\x47\xFE\xC8", b"\x68\xCE\x3C\x80", b"\x65\x88\x84"];

const H265_KEY: [&[u8]; 4] = [
    b"\x40\x01\x0C\x01\xFF\xFF\x01\x60\0\0\x03\0\x90\0\0\x03\0\0\x03\0\x5D\x95\x98\x09",
    b"\x42\x01\x01\x01\x60\0\0\x03\0\x90\0\0\x03\0\0\x03\0\x5D\xA0\x02\x80\x80\x2D\x16\x59\x59\xA4",
    b"\x44\x01\xC1\x72\xB4\x62\x40",
    b"\x26\x01\xAF",
];

const MPEG4_KEY: &[u8] = b"\0\0\x01\xB0\x01\0\0\x01\xB5\x09\0\0\x01\0\0\0\x01\x20\
    \0\xC4\x8D\x88\0\xF5\x0B\x04\x24\x14\x63\0\0\x01\xB6\x10";

/// What a payload says of its frame, as far as its format can.
#[derive(Debug, Clone, Copy, Default)]
pub struct Frame {
    pub key: bool,
    /// From 0 to 3.
    pub layer: u8,
    pub sync: bool,
    pub picture: u16,
    pub base_index: u8,
}

/// The first payload of a frame, with `filler` bytes of data.
pub fn first(codec: Codec, frame: Frame, filler: usize) -> Vec<u8> {
    let Frame { key, layer, sync, .. } = frame;
    let inter = u8::from(!key);
    let mut payload = match codec {
        Codec::Vp8 => {
            [&vp8(0x90, frame)[..], &[0x10 | inter, 2, 0, 0x9D, 1, 0x2A, 0x80, 2, 0x68, 1]].concat()
        }
        Codec::H264 | Codec::H264Svc if key => return aggregated(&[0x78], &H264_KEY, filler),
        Codec::H264 => vec![if layer == 0 { 0x41 } else { 0x01 }, 0x9A],
        Codec::H264Svc => {
            let switching_point: &[u8] = if sync { &[6, 35, 1, 0x80] } else { &[9, 0x30] };
            let units = [switching_point, &[0x6E, 0x80, 0x80, layer << 5 | 7], &[0x41, 0x9A]];
            return aggregated(&[0x78], &units, filler);
        }
        Codec::H265 if key => return aggregated(&[0x60, 1], &H265_KEY, filler),
        Codec::H265 => vec![if sync { 6 } else { 2 }, layer + 1, 0xD0],
        Codec::H263PlusPlus | Codec::H263Plus => vec![4, 0, 0x80, 2, 0x0C | inter << 1],
        Codec::H263 => vec![0, 0x60 | inter << 4, 0, 0, 0, 0, 0x80, 2, 0x0C | inter << 1],
        Codec::H261 => vec![2 - inter, 0, 0, 0, 0, 1, 0, 0x1E - (inter << 4), 0, 1, 0x10],
        Codec::Mpeg4 if key => MPEG4_KEY.to_vec(),
        Codec::Mpeg4 => vec![0, 0, 1, 0xB6, if layer == 0 { 0x50 } else { 0x90 }],
        Codec::Opus => vec![0x78],
        Codec::G722 | Codec::Pcmu | Codec::Pcma => Vec::new(),
    };
    payload.resize(payload.len() + filler, 0x55);
    payload
}

/// A later payload of the same frame.
pub fn later(codec: Codec, frame: Frame, filler: usize) -> Vec<u8> {
    let mut payload = match codec {
        Codec::Vp8 => vp8(0x80, frame).to_vec(),
        Codec::H264 | Codec::H264Svc => vec![0x7C, 0x41],
        Codec::H265 => vec![0x62, frame.layer + 1, 0x41],
        _ => vec![0, 0, 0, 0, 0x55],
    };
    payload.resize(payload.len() + filler, 0x55);
    payload
}

fn vp8(first: u8, frame: Frame) -> [u8; 6] {
    let [high, low] = (0x8000 | frame.picture).to_be_bytes();
    [first, 0xE0, high, low, frame.base_index, frame.layer << 6 | u8::from(frame.sync) << 5]
}

fn aggregated(header: &[u8], units: &[&[u8]], filler: usize) -> Vec<u8> {
    let mut units: Vec<_> = units.iter().map(|unit| unit.to_vec()).collect();
    units.last_mut().unwrap().extend(std::iter::repeat_n(0x55, filler));
    [header, &crate::seeds::framed(units)].concat()
}
