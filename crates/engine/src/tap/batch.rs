//! The packets of some taps, in two allocations.

use trestle_conference::Tap;
use trestle_wire::NtpTime;
use trestle_wire::payload::Kind;

/// What has happened to a tap.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum TapEvent<'a> {
    /// It was sent an RTP packet, whose codec [`Tap::codec`] tells.
    Rtp { bytes: &'a [u8], sent: NtpTime },
    /// It was sent a compound RTCP packet about its audio or its video.
    Rtcp { bytes: &'a [u8], kind: Kind },
    /// It has ended.
    End,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Content {
    Rtp,
    Rtcp { session: u8 },
    End,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    tag: u32,
    content: Content,
    len: usize,
    /// Set as it enters a queue.
    sent: NtpTime,
}

/// What was taken from a [`crate::TapQueue`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct TapBatch {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
}

impl TapBatch {
    /// In order, each with the tag of its tap.
    pub fn events(&self) -> impl Iterator<Item = (u32, TapEvent<'_>)> {
        let mut rest = &self.bytes[..];
        self.entries.iter().filter_map(move |&Entry { tag, content, len, sent }| {
            let bytes = rest.split_off(..len)?;
            let event = match content {
                Content::Rtp => TapEvent::Rtp { bytes, sent },
                Content::Rtcp { session } => {
                    TapEvent::Rtcp { bytes, kind: *Tap::LINES.get(usize::from(session))? }
                }
                Content::End => TapEvent::End,
            };
            Some((tag, event))
        })
    }

    /// The bytes of memory that it uses.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.entries.len() * size_of::<Entry>()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Adds the packet that `write` appends.
    #[inline]
    pub(super) fn push(&mut self, tag: u32, content: Content, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.entries.push(Entry { tag, content, len: self.bytes.len() - start, sent: NtpTime(0) });
    }

    pub(super) fn extend(&mut self, other: &Self, sent: NtpTime) {
        self.entries.extend(other.entries.iter().map(|entry| Entry { sent, ..*entry }));
        self.bytes.extend_from_slice(&other.bytes);
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.bytes.clear();
    }
}
