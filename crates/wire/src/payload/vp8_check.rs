//! Holds a VP8 descriptor against the frame that it describes.
//!
//! Linphone, baresip and pjsip set N on frames that every later one needs, and GStreamer writes the
//! layers that it is told whether or not the encoder keeps to them. Only a frame's own header says what
//! it leaves behind (RFC 6386 sections 9.7 and 9.8), and only its first packet has that.

use super::vp8::Descriptor;
use super::vp8_header::Effects;
use super::{PictureId, Unit};
use crate::rtp::Header;

/// The packets of this many frames may come mixed.
const RECENT_FRAMES: usize = 8;

/// Something that a sender has done since its last key frame, or in the run of frames before that.
#[derive(Debug, Clone, Copy, Default)]
struct Habit([bool; 2]);

impl Habit {
    fn is_known(self) -> bool {
        self.0.contains(&true)
    }

    /// Returns whether that is news.
    fn note(&mut self) -> bool {
        let known = self.is_known();
        self.0[0] = true;
        !known
    }

    fn age(&mut self) {
        self.0 = [false, self.0[0]];
    }
}

/// What the packets of one frame have shown.
#[derive(Debug, Clone, Copy)]
struct Frame {
    timestamp: u32,
    picture: Option<PictureId>,
    /// The numbers of its earliest packet so far, and of its last.
    first: u16,
    last: Option<u16>,
    /// Whether it was taken to be one that no other frame needs.
    needless: Option<bool>,
}

fn is_after(number: u16, other: u16) -> bool {
    number.wrapping_sub(other) as i16 > 0
}

/// Whether `data` can be the beginning of a frame, by its tag (RFC 6386 section 9.1).
fn looks_like_frame(data: &[u8]) -> bool {
    match *data {
        [tag, _, _, 0x9D, 0x01, 0x2A, ..] if tag & 1 == 0 => true,
        // Shown, of version 0 to 3, with a first partition under 64 KiB.
        [tag, _, size, ..] => tag & 0x19 == 0x11 && size < 0x20,
        _ => false,
    }
}

#[derive(Debug, Default)]
pub(super) struct Vp8Check {
    /// Newest first.
    recent: [Option<Frame>; RECENT_FRAMES],
    false_starts: Habit,
    true_n: Habit,
    false_n: Habit,
    false_layers: Habit,
    inherits_segments: Habit,
    /// The base layer leaves the last-frame buffer to the upper ones.
    base_spares_last: bool,
    filter_deltas: [u8; 8],
    /// Since the key frame, a reference frame was believed to be above the base layer; and one that
    /// set segments was believed to be needless.
    believed_layer: bool,
    believed_segments: bool,
}

impl Vp8Check {
    #[inline]
    pub(super) fn verify(&mut self, header: &Header, payload: &[u8], unit: &mut Unit) {
        let Ok((descriptor, data)) = Descriptor::parse(payload) else { return };
        let (at, number) = (self.find(header, &descriptor), header.sequence_number);
        let new = Frame {
            timestamp: header.timestamp,
            picture: descriptor.picture,
            first: number,
            last: None,
            needless: None,
        };
        let frame = self.recent[at].unwrap_or(new);
        // Some packetizers start every partition, or the ninth, as if it were the first.
        if unit.starts_frame && is_after(number, frame.first) {
            self.false_starts.note();
            unit.starts_frame = false;
        }
        unit.starts_frame &= !self.false_starts.is_known() || looks_like_frame(data);
        unit.refresh_point &= unit.starts_frame;

        let is_needless = match unit.starts_frame.then(|| Effects::of(data)).flatten() {
            Some(effects) => self.judge(&descriptor, &effects, unit),
            None if unit.refresh_point => false,
            None => frame.needless.unwrap_or(self.true_n.is_known() && !self.false_n.is_known()),
        };
        unit.revokes_marks |=
            descriptor.non_reference && frame.needless == Some(true) && !is_needless;
        self.recent[at] = Some(Frame {
            first: if is_after(number, frame.first) { frame.first } else { number },
            last: frame.last.or(header.marker.then_some(number)),
            needless: Some(is_needless),
            ..frame
        });

        unit.discardable &= is_needless;
        if (descriptor.tid.is_none() && !unit.discardable) || self.false_layers.is_known() {
            (unit.layer, unit.sync_point) = (0, false);
        }
    }

    /// The index of a packet's frame among the recent ones, or of a free place for it.
    #[inline]
    fn find(&mut self, header: &Header, descriptor: &Descriptor) -> usize {
        let number = header.sequence_number;
        let is_over = |frame: &Frame| {
            let starts_between =
                |other: &Frame| is_after(other.first, frame.first) && is_after(number, other.first);
            let by_others = || self.recent.iter().flatten().any(starts_between);
            frame.last.map_or_else(by_others, |last| is_after(number, last))
        };
        let holds = |frame: &Frame| {
            (frame.timestamp, frame.picture) == (header.timestamp, descriptor.picture)
                && !is_over(frame)
        };
        // Frames that are not shown share the timestamp of the next, and the earlier one ends first.
        self.recent.iter().rposition(|frame| frame.as_ref().is_some_and(holds)).unwrap_or_else(
            || {
                self.recent.rotate_right(1);
                self.recent[0] = None;
                0
            },
        )
    }

    /// Takes the first packet of a frame. Returns whether no other frame can need it.
    fn judge(&mut self, descriptor: &Descriptor, effects: &Effects, unit: &mut Unit) -> bool {
        if unit.refresh_point {
            let Self { false_starts, true_n, false_n, false_layers, inherits_segments, .. } = self;
            [false_starts, true_n, false_n, false_layers, inherits_segments]
                .into_iter()
                .for_each(Habit::age);
            (self.filter_deltas, self.believed_layer, self.believed_segments) = <_>::default();
        }
        // With error resilience, libvpx writes the same values into every frame.
        let before = self.filter_deltas;
        for (own, new) in self.filter_deltas.iter_mut().zip(effects.filter_deltas) {
            *own = new.unwrap_or(*own);
        }
        if effects.inherits_segments && self.inherits_segments.note() {
            unit.revokes_marks |= self.believed_segments;
        }
        let is_needless = !(effects.refreshes_last
            || effects.refreshes_golden_or_altref
            || effects.copies
            || effects.keeps_probabilities
            || self.filter_deltas != before
            || (effects.sets_segments && self.inherits_segments.is_known()));
        if descriptor.non_reference {
            (if is_needless { &mut self.true_n } else { &mut self.false_n }).note();
            self.believed_segments |= is_needless && effects.sets_segments;
        }

        let reaches_base =
            effects.keeps_probabilities || (effects.refreshes_last && !self.base_spares_last);
        match descriptor.tid {
            _ if unit.refresh_point => {}
            Some(1..) if reaches_base => {
                unit.revokes_marks |= self.false_layers.note() && self.believed_layer
            }
            Some(1..) => self.believed_layer |= !is_needless,
            Some(0) => {
                self.base_spares_last =
                    effects.refreshes_golden_or_altref && !effects.refreshes_last
            }
            None => {}
        }
        is_needless
    }
}
