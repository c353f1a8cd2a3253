//! What the payloads of H.264 and H.265 have in common: NAL units, alone, aggregated or in fragments.

use std::io::Read;

use h264_reader::rbsp::ByteReader;

use super::{Role, Unit};
use crate::Malformed;

/// More than the start of any header that is read here.
const MAX_HEADER_LEN: u64 = 1500;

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
    }
}
