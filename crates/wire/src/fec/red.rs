//! Payloads of several blocks (RFC 2198), in which parity shares a stream with its media.
//!
//! ```text
//! |1|  block PT   |  timestamp offset (14)  |  block length (10)  |   for each redundant block
//! |0|  block PT   |   then the blocks, the primary one last
//! ```

use crate::Malformed;
use crate::rtp::{self, Packet};

/// One block of a payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Block<'a> {
    pub payload_type: u8,
    pub data: &'a [u8],
}

/// Returns the primary block, after handing each of the others to `redundant`.
pub fn split<'a>(
    payload: &'a [u8],
    mut redundant: impl FnMut(Block<'a>),
) -> Result<Block<'a>, Malformed> {
    let count = payload.iter().step_by(4).position(|first| first & 0x80 == 0).ok_or(Malformed)?;
    let (headers, mut data) = payload.split_at(4 * count + 1);
    for header in headers.chunks_exact(4) {
        let len = u16::from_be_bytes([header[2], header[3]]) & 0x3FF;
        let block = data.split_off(..usize::from(len)).ok_or(Malformed)?;
        redundant(Block { payload_type: header[0] & 0x7F, data: block });
    }
    Ok(Block { payload_type: headers[4 * count], data })
}

/// Replaces `out` with the packet that parity is computed over: `datagram` as it would be with its
/// primary block for its payload (RFC 5109 section 14.2).
pub fn unwrap(datagram: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    let payload = Packet::parse(datagram)?.payload;
    let primary = split(payload, |_| {})?;
    let header_len = rtp::header_len(datagram).ok_or(Malformed)?;
    out.clear();
    out.extend_from_slice(&datagram[..header_len]);
    out.extend_from_slice(&datagram[header_len + payload.len() - primary.data.len()..]);
    out[1] = out[1] & 0x80 | primary.payload_type;
    Ok(())
}
