//! Reads the fields of a video header. Past its end there is `None`.

use h264_reader::rbsp::{BitRead, BitReader};

pub(super) struct Bits<'a>(BitReader<&'a [u8]>);

impl<'a> Bits<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(BitReader::new(bytes))
    }

    pub(super) fn read(&mut self, width: u32) -> Option<u32> {
        self.0.read_var(width, "").ok()
    }

    pub(super) fn flag(&mut self) -> Option<bool> {
        self.0.read_bit("").ok()
    }

    pub(super) fn skip(&mut self, width: u32) -> Option<()> {
        self.0.skip(width, "").ok()
    }

    /// An unsigned Exp-Golomb code.
    pub(super) fn golomb(&mut self) -> Option<u32> {
        self.0.read_ue("").ok()
    }

    /// Passes over Exp-Golomb codes, signed or not.
    pub(super) fn skip_golombs(&mut self, count: u32) -> Option<()> {
        (0..count).try_for_each(|_| self.golomb().map(drop))
    }

    /// A side of a picture, less the two margins that come next, in steps of `unit` pixels.
    pub(super) fn crop(&mut self, side: u32, unit: u32) -> Option<u32> {
        side.checked_sub(self.golomb()?.checked_add(self.golomb()?)?.checked_mul(unit)?)
    }
}
