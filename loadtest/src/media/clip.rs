//! The captures that are built into the program, cut into frames.

use std::sync::LazyLock;
use std::time::Duration;

use trestle_endpoint::capture::{self, Captured};
use trestle_wire::payload::Codec;
use trestle_wire::payload::vp8::{Descriptor, is_key_frame};
use trestle_wire::{Bitrate, rtp};

use super::{OPUS, VP8, stamp};

const L1T3_CAPTURE: &[u8] = include_bytes!("../../../tests/data/chromium-l1t3.pcap");
const SIMULCAST_CAPTURE: &[u8] = include_bytes!("../../../tests/data/chromium-simulcast.pcap");

/// The id under which the captures carry the audio level.
const CAPTURED_LEVEL_ID: u8 = 1;

/// One encoding of 360p in three layers.
pub(crate) static L1T3: LazyLock<Vec<Clip>> = LazyLock::new(|| video(L1T3_CAPTURE));
/// 180p, 360p and 720p, each in three layers.
pub(crate) static SIMULCAST: LazyLock<Vec<Clip>> = LazyLock::new(|| video(SIMULCAST_CAPTURE));
/// Opus packets of 20 ms, each with its audio level.
pub(crate) static SPEECH: LazyLock<Vec<(Vec<u8>, u8)>> = LazyLock::new(|| {
    streams(L1T3_CAPTURE, OPUS).iter().flatten().filter_map(padded_opus).collect()
});

/// One encoding, from a key frame on.
#[derive(Debug)]
pub(crate) struct Clip {
    pub(crate) frames: Vec<Frame>,
    pub(crate) height: u16,
}

#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) descriptor: Descriptor,
    pub(crate) key: bool,
    /// With room for a stamp at its end.
    pub(crate) data: Vec<u8>,
    /// When each packet left, after the first.
    pub(crate) departures: Vec<Duration>,
    /// Until the next frame.
    pub(crate) duration: Duration,
}

impl Frame {
    pub(crate) fn layer(&self) -> u8 {
        self.descriptor.tid.unwrap_or(0)
    }

    /// One packet's data, cut as Chromium does: evenly, with the shorter packets first.
    pub(crate) fn part(&self, index: usize) -> &[u8] {
        let count = self.departures.len();
        let (len, shorter) = (self.data.len() / count, count - self.data.len() % count);
        let start = |index: usize| index * len + index.saturating_sub(shorter);
        &self.data[start(index)..start(index + 1)]
    }
}

impl Clip {
    fn new(packets: &[Captured]) -> Option<Self> {
        let (mut frames, mut began, mut height) = (Vec::<Frame>::new(), Duration::ZERO, 0);
        for captured in packets {
            let payload = rtp::Packet::parse(&captured.bytes).ok()?.payload;
            let (descriptor, data) = Descriptor::parse(payload).ok()?;
            let key = descriptor.starts_frame() && is_key_frame(data);
            if key {
                height = Codec::Vp8.resolution(payload)?.height;
            }
            if key || (descriptor.starts_frame() && !frames.is_empty()) {
                // The last frame has no next one, and lasts as long as the one before it.
                let duration = captured.at - std::mem::replace(&mut began, captured.at);
                if let Some(previous) = frames.last_mut() {
                    previous.duration = duration;
                }
                frames.push(Frame { descriptor, key, data: vec![], departures: vec![], duration });
            }
            if let Some(frame) = frames.last_mut() {
                frame.data.extend_from_slice(data);
                frame.departures.push(captured.at - began);
            }
        }
        frames.iter_mut().for_each(|frame| frame.data.extend([0; stamp::LEN]));
        Some(Self { frames, height })
    }

    /// The mean rate of the layers up to `top`, with `overhead` bytes on each packet.
    pub(crate) fn bitrate(&self, top: u8, overhead: u16) -> Bitrate {
        let size = |frame: &Frame| frame.data.len() + frame.departures.len() * overhead as usize;
        let bytes: usize = self.frames.iter().filter(|frame| frame.layer() <= top).map(size).sum();
        let length: Duration = self.frames.iter().map(|frame| frame.duration).sum();
        Bitrate((8.0 * bytes as f64 / length.as_secs_f64()) as u64)
    }
}

fn streams(file: &[u8], payload_type: u8) -> Vec<Vec<Captured>> {
    let datagrams = capture::read(file).expect("the built-in captures are sound");
    capture::streams(&datagrams, payload_type).into_iter().map(|(_, packets)| packets).collect()
}

/// The encodings of a capture, smallest first.
fn video(file: &[u8]) -> Vec<Clip> {
    let clip = |packets: &Vec<_>| Clip::new(packets).expect("the built-in captures are sound");
    let mut clips: Vec<_> = streams(file, VP8).iter().map(clip).collect();
    clips.sort_by_key(|clip| clip.height);
    clips
}

fn padded_opus(captured: &Captured) -> Option<(Vec<u8>, u8)> {
    let packet = rtp::Packet::parse(&captured.bytes).ok()?;
    let (toc, frame) = packet.payload.split_first().filter(|(toc, _)| *toc & 3 == 0)?;
    Some((stamp::padded(*toc, frame), *packet.extensions.get(CAPTURED_LEVEL_ID)?.first()?))
}
