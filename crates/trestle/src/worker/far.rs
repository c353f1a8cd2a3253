//! The workers' end of the trunks: how notes for other nodes are framed and queued, and how theirs come in.
//!
//! ```text
//! | length of the rest (32) | 0 |                                         a heartbeat
//! | length of the rest (32) | 1 | n (16) | n × (worker (16), room (64)) | a note for n shards
//! | length of the rest (32) | 2 | JSON                                    for the control plane
//! ```

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use tokio::sync::mpsc;
use trestle_conference::Address;

use super::mail::{Item, Mail};
use super::rooms::RoomKey;

pub(crate) const HEARTBEAT: [u8; 5] = [0, 0, 0, 1, 0];
const NOTE: u8 = 1;
const CONTROL: u8 = 2;
const ADDRESS_LEN: usize = 10;

/// Far more than a source's description, which is the largest.
const MAX_FRAME: usize = 1 << 20;

/// Bytes that may wait for one trunk. Past the first, packets are dropped. Past the second, the trunk is.
const PACKET_BACKLOG: usize = 2 << 20;
const BACKLOG: usize = 64 << 20;

pub(crate) enum Frame<'a> {
    Heartbeat,
    Note(FarNote<'a>),
    Control(&'a [u8]),
}

pub(crate) struct FarNote<'a> {
    to: &'a [[u8; ADDRESS_LEN]],
    bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Takes a frame off the front, if all of it is there.
    pub(crate) fn take(stream: &mut &'a [u8]) -> io::Result<Option<Self>> {
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a malformed frame");
        let Some((len, rest)) = stream.split_first_chunk() else { return Ok(None) };
        let len = Some(u32::from_be_bytes(*len) as usize)
            .filter(|len| *len <= MAX_FRAME)
            .ok_or_else(malformed)?;
        let Some((frame, rest)) = rest.split_at_checked(len) else { return Ok(None) };
        *stream = rest;
        Ok(Some(match frame {
            [0] => Self::Heartbeat,
            [NOTE, high, low, rest @ ..] => {
                let (to, bytes) = rest
                    .split_at_checked(usize::from(u16::from_be_bytes([*high, *low])) * ADDRESS_LEN)
                    .ok_or_else(malformed)?;
                Self::Note(FarNote { to: to.as_chunks().0, bytes })
            }
            [CONTROL, json @ ..] => Self::Control(json),
            _ => return Err(malformed()),
        }))
    }
}

fn frame(out: &mut Vec<u8>, kind: u8, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0, 0, 0, 0, kind]);
    write(out);
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_be_bytes());
}

#[derive(Clone)]
struct Line {
    queue: mpsc::UnboundedSender<Vec<u8>>,
    waiting: Arc<AtomicUsize>,
}

impl Line {
    /// Returns whether the trunk can still be of use.
    fn send(&self, frames: Vec<u8>) -> bool {
        self.waiting.fetch_add(frames.len(), Ordering::Relaxed) < BACKLOG
            && self.queue.send(frames).is_ok()
    }
}

/// The queue of each trunk, by its number.
#[derive(Clone, Default)]
pub(crate) struct Lines(Arc<DashMap<u64, Line>>);

impl Lines {
    pub(crate) fn open(&self, trunk: u64) -> Outflow {
        let ((queue, frames), waiting) = (mpsc::unbounded_channel(), Arc::new(AtomicUsize::new(0)));
        self.0.insert(trunk, Line { queue, waiting: waiting.clone() });
        Outflow { frames, waiting }
    }

    pub(crate) fn close(&self, trunk: u64) {
        self.0.remove(&trunk);
    }

    /// To one trunk, or to all.
    pub(crate) fn send_control(&self, trunk: Option<u64>, json: &[u8]) {
        let mut bytes = Vec::new();
        frame(&mut bytes, CONTROL, |out| out.extend(json));
        self.0.retain(|number, line| {
            trunk.is_some_and(|trunk| trunk != *number) || line.send(bytes.clone())
        });
    }
}

/// The far end of a trunk's queue.
pub(crate) struct Outflow {
    frames: mpsc::UnboundedReceiver<Vec<u8>>,
    waiting: Arc<AtomicUsize>,
}

impl Outflow {
    /// Replaces `frames` with all that wait, once there are any. Returns whether the trunk is still open.
    pub(crate) async fn take(&mut self, frames: &mut Vec<u8>) -> bool {
        let Some(first) = self.frames.recv().await else { return false };
        *frames = first;
        std::iter::from_fn(|| self.frames.try_recv().ok()).for_each(|more| frames.extend(more));
        self.waiting.fetch_sub(frames.len(), Ordering::Relaxed);
        !self.frames.is_closed()
    }
}

/// What one worker has for other nodes in this turn.
pub(super) struct Outlet {
    lines: Lines,
    pending: Vec<(u64, Line, Vec<u8>)>,
}

impl Outlet {
    pub(super) fn new(lines: Lines) -> Self {
        Self { lines, pending: Vec::new() }
    }

    /// `None` if it will not be sent.
    pub(super) fn send(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> Option<()> {
        let trunk = to.first()?.node;
        if self.pending.iter().all(|(other, ..)| *other != trunk) {
            self.pending.push((
                trunk,
                self.lines.0.get(&trunk)?.clone(),
                Vec::with_capacity(1 << 13),
            ));
        }
        let (_, line, frames) = self.pending.iter_mut().find(|(other, ..)| *other == trunk)?;
        (!may_drop || line.waiting.load(Ordering::Relaxed) < PACKET_BACKLOG).then(|| {
            frame(frames, NOTE, |out| {
                out.extend((to.len() as u16).to_be_bytes());
                for shard in to {
                    out.extend(
                        (shard.worker as u16)
                            .to_be_bytes()
                            .into_iter()
                            .chain(shard.room.to_be_bytes()),
                    );
                }
                write(out);
            })
        })
    }

    pub(super) fn flush(&mut self) {
        for (trunk, line, frames) in
            self.pending.drain(..).filter(|(.., frames)| !frames.is_empty())
        {
            if !line.send(frames) {
                self.lines.close(trunk);
            }
        }
    }
}

/// Hands the notes of one trunk to the workers.
pub(crate) struct Inlet(pub(super) Mail);

impl Inlet {
    pub(crate) fn deliver(&mut self, trunk: u64, note: FarNote<'_>) {
        for &[high, low, ref room @ ..] in note.to {
            let to = Address {
                node: 0,
                worker: u16::from_be_bytes([high, low]).into(),
                room: u64::from_be_bytes(*room),
            };
            self.0.send_bytes(to.worker, note.bytes, |bytes| Item::Far {
                room: RoomKey::at(to),
                trunk,
                bytes,
            });
        }
    }

    /// Hands over what was delivered. Returns whether some of it has to wait.
    pub(crate) fn is_blocked(&mut self) -> bool {
        self.0.dispatch()
    }
}
