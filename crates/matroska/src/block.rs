//! A frame's data, with room before it for the header of a SimpleBlock (RFC 9559).
//!
//! ```text
//! |1|   track     |   milliseconds from the cluster's time    |K|   flags     |   data ...
//! ```

const HEADER_LEN: usize = 4;

#[derive(Debug)]
pub(crate) struct Block(Vec<u8>);

impl Block {
    pub(crate) fn with_capacity(len: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_LEN + len);
        bytes.resize(HEADER_LEN, 0);
        Self(bytes)
    }

    pub(crate) fn of(data: &[u8]) -> Self {
        let mut block = Self::with_capacity(data.len());
        block.extend(data);
        block
    }

    pub(crate) fn data(&self) -> &[u8] {
        &self.0[HEADER_LEN..]
    }

    pub(crate) fn data_mut(&mut self) -> &mut [u8] {
        &mut self.0[HEADER_LEN..]
    }

    pub(crate) fn extend(&mut self, data: &[u8]) {
        self.0.extend_from_slice(data);
    }

    pub(crate) fn prepend(&mut self, data: &[u8]) {
        self.0.splice(HEADER_LEN..HEADER_LEN, data.iter().copied());
    }

    /// The element's whole body.
    pub(crate) fn with_header(&mut self, track: u8, offset: i16, key: bool) -> &[u8] {
        let [high, low] = offset.to_be_bytes();
        self.0[..HEADER_LEN].copy_from_slice(&[0x80 | track, high, low, u8::from(key) << 7]);
        &self.0
    }
}
