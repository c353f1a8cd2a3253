//! The framing of a trunk.
//!
//! ```text
//! | length of the rest (32) | 0 |                                          a heartbeat
//! | length of the rest (32) | 1 | n (16) | n × (worker (16), shard (64)) | a note for n shards
//! | length of the rest (32) | 2 | JSON                                     for the control plane
//! ```

use std::io;

use trestle_conference::{Address, translate_note};

/// The frame that keeps an idle trunk alive.
pub const HEARTBEAT: [u8; 5] = [0, 0, 0, 1, 0];

const NOTE: u8 = 1;
const CONTROL: u8 = 2;
const ADDRESS_LEN: usize = 10;

/// Far more than a source's description, which is the largest frame.
const MAX_FRAME: usize = 1 << 20;

pub(super) enum Frame<'a> {
    Heartbeat,
    Note { to: &'a [[u8; ADDRESS_LEN]], bytes: &'a [u8] },
    Control(&'a [u8]),
}

impl<'a> Frame<'a> {
    /// Takes a frame off the front of `stream`, if all of it is there.
    pub(super) fn read(stream: &mut &'a [u8]) -> io::Result<Option<Self>> {
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a malformed frame");
        let Some((len, rest)) = stream.split_first_chunk() else { return Ok(None) };
        let len = u32::from_be_bytes(*len) as usize;
        if len > MAX_FRAME {
            return Err(malformed());
        }
        let Some((frame, rest)) = rest.split_at_checked(len) else { return Ok(None) };
        *stream = rest;
        Ok(Some(match frame {
            [0] => Self::Heartbeat,
            [NOTE, high, low, rest @ ..] => {
                let count = usize::from(u16::from_be_bytes([*high, *low]));
                let (to, bytes) =
                    rest.split_at_checked(count * ADDRESS_LEN).ok_or_else(malformed)?;
                Self::Note { to: to.as_chunks().0, bytes }
            }
            [CONTROL, json @ ..] => Self::Control(json),
            _ => return Err(malformed()),
        }))
    }
}

/// Removes the whole frames of the trunk version `from` from `buffer`, and returns them as version `to` has
/// them. A note that cannot be read is left out.
pub fn translate(buffer: &mut Vec<u8>, from: u32, to: u32) -> io::Result<Vec<u8>> {
    let (mut out, mut rest, mut note) = (Vec::with_capacity(buffer.len()), &buffer[..], Vec::new());
    while let Some(frame) = Frame::read(&mut rest)? {
        match frame {
            Frame::Heartbeat => out.extend(HEARTBEAT),
            Frame::Control(json) => write_control(&mut out, json),
            Frame::Note { to: shards, bytes } => {
                note.clear();
                if translate_note(bytes, from, to, &mut note) {
                    let shards = Vec::from_iter(shards.iter().map(read_address));
                    write_note(&mut out, &shards, &|out| out.extend_from_slice(&note));
                }
            }
        }
    }
    buffer.drain(..buffer.len() - rest.len());
    Ok(out)
}

/// A recipient of a note, which is a shard of this node.
pub(super) fn read_address(&[high, low, ref shard @ ..]: &[u8; ADDRESS_LEN]) -> Address {
    let worker = u16::from_be_bytes([high, low]).into();
    Address { node: 0, worker, room: u64::from_be_bytes(*shard) }
}

pub(super) fn write_note(out: &mut Vec<u8>, to: &[Address], note: &dyn Fn(&mut Vec<u8>)) {
    write(out, NOTE, |out| {
        out.extend((to.len() as u16).to_be_bytes());
        for shard in to {
            out.extend((shard.worker as u16).to_be_bytes());
            out.extend(shard.room.to_be_bytes());
        }
        note(out);
    });
}

pub(super) fn write_control(out: &mut Vec<u8>, json: &[u8]) {
    write(out, CONTROL, |out| out.extend(json));
}

fn write(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0, 0, 0, 0, kind]);
    body(out);
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_has_the_bytes_that_other_releases_expect_and_is_read_only_when_whole() {
        let (shard, mut bytes) = (Address { node: 0, worker: 2, room: 0x0102 }, Vec::new());
        write_note(&mut bytes, &[shard], &|out| out.push(0xAA));
        assert_eq!(bytes, [0, 0, 0, 14, 1, 0, 1, 0, 2, 0, 0, 0, 0, 0, 0, 1, 2, 0xAA]);

        assert!(Frame::read(&mut &bytes[..bytes.len() - 1]).unwrap().is_none());
        let frame = Frame::read(&mut &bytes[..]).unwrap();
        assert!(
            matches!(frame, Some(Frame::Note { to: [to], bytes: [0xAA] }) if read_address(to) == shard)
        );
    }
}
