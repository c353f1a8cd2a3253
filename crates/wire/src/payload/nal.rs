//! What the payloads of H.264 and H.265 have in common: NAL units, alone, aggregated or in fragments.

use std::io::Read;

use h264_reader::rbsp::ByteReader;

use super::{Role, Unit};
use crate::Malformed;

/// More than the start of any header that is read here.
const MAX_HEADER_LEN: u64 = 1500;

/// The SEI message that marks where a decoder can start, in both codecs.
pub(super) const RECOVERY_POINT: usize = 6;

/// A NAL unit, or as much of one as a payload holds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Nal<'a> {
    /// As if it were not in fragments. H.264 uses only the first byte.
    pub(super) header: [u8; 2],
    /// What follows the header; `None` in a fragment that is not the first.
    pub(super) body: Option<&'a [u8]>,
    /// All of it, if it is whole.
    pub(super) whole: Option<&'a [u8]>,
}

impl Nal<'_> {
    /// The role of a slice. In both codecs the first bit says whether it is a picture's first.
    pub(super) fn slice_role(&self) -> Role {
        if matches!(self.body, Some([0x80..=0xFF, ..])) { Role::First } else { Role::Rest }
    }

    /// The first message of this type in an SEI unit.
    pub(super) fn sei_message(&self, wanted: usize) -> Option<Vec<u8>> {
        let bytes = self.unescaped();
        let mut rest = &bytes[..];
        let number = |rest: &mut &[u8]| {
            let run = rest.iter().position(|byte| *byte != 0xFF)?;
            let value = 255 * run + usize::from(rest[run]);
            *rest = &rest[run + 1..];
            Some(value)
        };
        loop {
            let (kind, len) = (number(&mut rest)?, number(&mut rest)?);
            let (message, tail) = rest.split_at(len.min(rest.len()));
            if kind == wanted {
                return Some(message.to_vec());
            }
            rest = tail;
        }
    }

    /// The body without its emulation prevention bytes, as far as it is sound.
    pub(super) fn unescaped(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        _ = ByteReader::without_skip(self.body.unwrap_or_default())
            .take(MAX_HEADER_LEN)
            .read_to_end(&mut bytes);
        bytes
    }
}

/// Hands on the units of an aggregation packet, each of which follows its length.
pub(super) fn each_aggregated<'a>(
    mut rest: &'a [u8],
    mut each: impl FnMut(&'a [u8]) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    loop {
        let (len, tail) = rest.split_first_chunk().ok_or(Malformed)?;
        let (nal, tail) =
            tail.split_at_checked(u16::from_be_bytes(*len).into()).ok_or(Malformed)?;
        each(nal)?;
        rest = tail;
        if rest.is_empty() {
            return Ok(());
        }
    }
}

/// The units between the start codes of a byte stream (annex B of both codecs), each with its offset.
pub(super) fn split_at_start_codes(bytes: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut next = Some(0);
    let pieces = std::iter::from_fn(move || {
        let at = next?;
        let end = bytes[at..].windows(3).position(|code| code == [0, 0, 1]).map(|len| at + len);
        next = end.map(|end| end + 3);
        let piece = &bytes[at..end.unwrap_or(bytes.len())];
        // A unit never ends in zero, so such bytes belong to the next start code.
        Some((at, &piece[..piece.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]))
    });
    pieces.filter(|(_, unit)| !unit.is_empty())
}

impl Unit {
    /// A payload in which nothing has been found yet.
    pub(super) fn aside(marker: bool) -> Self {
        Self { role: Role::Aside, ends_frame: marker, ..Self::default() }
    }

    /// Adds what another NAL unit of the same picture says.
    pub fn merge(&mut self, other: Self) {
        self.role = self.role.max(other.role);
        self.layer = self.layer.max(other.layer);
        self.spatial = self.spatial.max(other.spatial);
        self.refresh_point |= other.refresh_point;
        self.open_group |= other.open_group;
        self.sync_point |= other.sync_point;
        self.above_top |= other.above_top;
        self.step_point |= other.step_point;
        self.discardable |= other.discardable;
        self.sets |= other.sets;
        self.sets_detached |= other.sets_detached;
        self.recovery_point |= other.recovery_point;
    }
}
