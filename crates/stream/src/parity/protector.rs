//! Makes the parity packets of one outgoing stream (RFC 5109).
//!
//! Packets are protected in groups that end with a frame, the base layer apart from the rest. From
//! three parity packets on, each packet is in two of them, and its neighbours are in other pairs. So a receiver can undo
//! scattered losses one by one, and a burst of nearly as many packets as there are parity packets.

use std::time::{Duration, Instant};

use trestle_wire::fec::{self, MAX_SPAN};

use super::format::ParityFormat;

/// A group ends early at this size. Larger ones gain little, and browsers keep only 48 packets.
const FULL_GROUP: usize = 12;

/// The most packets of one frame that are protected.
const MAX_PACKETS: usize = 2 * MAX_SPAN as usize;

/// How much parity a stream gets.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Protection {
    /// Parity packets for each packet of the base layer.
    pub base: f32,
    /// The same for the other layers.
    pub upper: f32,
    /// The longest that a packet waits for its parity.
    pub span: Duration,
}

impl Protection {
    /// No parity.
    pub const NONE: Self = Self::new(0.0, 0.0, Duration::ZERO);

    /// With the fields in their order.
    pub const fn new(base: f32, upper: f32, span: Duration) -> Self {
        Self { base, upper, span }
    }

    /// Whether there is any parity.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.base > 0.0
    }
}

#[derive(Debug, Default)]
struct Group {
    /// Each with its extended sequence number.
    packets: Vec<(u64, Vec<u8>)>,
    since: Option<Instant>,
    /// Parity that is owed, in parts of a packet.
    owed: f32,
}

/// Keeps the packets that were sent, until it has made their parity.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Protector {
    /// The base layer, and the others.
    groups: [Group; 2],
    last_frame: Option<Instant>,
    /// Buffers that are used again, so that protection allocates nothing.
    scratch: Vec<u8>,
    spare: Vec<Vec<u8>>,
}

impl Protector {
    /// Adds a packet of `layer` that was sent in RED under `index`, and that `write` appends.
    pub fn add(
        &mut self,
        index: u64,
        layer: u8,
        format: ParityFormat,
        now: Instant,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let group = &mut self.groups[usize::from(layer > 0)];
        if group.packets.len() < MAX_PACKETS {
            let mut packet = self.spare.pop().unwrap_or_default();
            self.scratch.clear();
            write(&mut self.scratch);
            _ = format.as_protected(&self.scratch, true, &mut packet);
            group.packets.push((index, packet));
            group.since.get_or_insert(now);
        }
    }

    /// A frame has ended, with the packet `index`. Hands each parity payload that is due to `send`.
    pub fn end_frame(
        &mut self,
        index: u64,
        protection: Protection,
        now: Instant,
        mut send: impl FnMut(&[u8]),
    ) {
        let gap = self.last_frame.replace(now).map_or(Duration::MAX, |last| now - last);
        for (group, ratio) in self.groups.iter_mut().zip([protection.base, protection.upper]) {
            let Some((since, (first, _))) = group.since.zip(group.packets.first()) else {
                continue;
            };
            let can_wait = (now - since).saturating_add(gap) <= protection.span;
            if can_wait
                && group.packets.len() < FULL_GROUP
                && index - first < u64::from(MAX_SPAN / 2)
            {
                continue;
            }
            let mut rest = &group.packets[..];
            while let Some((first, _)) = rest.first() {
                let fitting = rest.partition_point(|(index, _)| index - first < MAX_SPAN.into());
                let (packets, tail) = rest.split_at(fitting);
                group.owed += ratio * packets.len() as f32;
                let count = group.owed.round().max(0.0) as usize;
                group.owed -= count as f32;
                for column in 0..count {
                    let members = packets
                        .iter()
                        .enumerate()
                        .filter(|(at, _)| columns(*at, count).contains(&column));
                    fec::protect(members.map(|(_, (_, packet))| &packet[..]), &mut self.scratch);
                    if !self.scratch.is_empty() {
                        send(&self.scratch);
                    }
                }
                rest = tail;
            }
            self.spare.extend(group.packets.drain(..).map(|(_, packet)| packet));
            group.since = None;
        }
    }
}

/// Which of `count` parity packets hold the packet `at`. With under three there are no pairs to tell apart.
fn columns(at: usize, count: usize) -> [usize; 2] {
    let stride = if count < 3 { 0 } else { 1 + at / count % (count - 1) };
    [at % count, (at + stride) % count]
}

#[cfg(test)]
mod tests {
    use trestle_wire::Ssrc;
    use trestle_wire::payload::FecTerms;

    use super::*;

    /// Whether 12 packets with 6 parity packets after them all come through the loss of those in `lost`.
    fn survives(lost: &[usize]) -> bool {
        let (mut protector, mut decoder, now) =
            (Protector::default(), fec::Decoder::new(Ssrc(0)), Instant::now());
        let packet =
            |n: u8| [&[0x80, 96, 0, n, 0, 0, 0, 0, 0, 0, 0, 0][..], &vec![n; n.into()]].concat();
        let format =
            ParityFormat::new(FecTerms { red: 100, parity: 101, resend_type: None }, [None; 2]);
        for n in 0..12 {
            let (head, payload) = (&packet(n)[..12], &packet(n)[12..]);
            let in_red = [&[0x80, 100], &head[2..], &[96], payload].concat();
            protector.add(n.into(), 0, format, now, |out| out.extend(in_red));
            if !lost.contains(&n.into()) {
                decoder.add_media(&packet(n));
            }
        }
        let mut numbers = 12..;
        protector.end_frame(11, Protection { base: 0.5, ..Protection::NONE }, now, |parity| {
            if !lost.contains(&numbers.next().unwrap()) {
                decoder.add_parity(parity).unwrap();
            }
        });
        let mut recovered: Vec<_> = std::iter::from_fn(|| decoder.recover()).collect();
        recovered.sort();
        recovered == Vec::from_iter(lost.iter().filter(|n| **n < 12).map(|n| packet(*n as u8)))
    }

    #[test]
    fn any_two_losses_are_undone_and_so_is_any_burst_of_three() {
        assert!((0..18).all(|second| (0..second).all(|first| survives(&[first, second]))));
        assert!((0..16).all(|first| survives(&[first, first + 1, first + 2])));
        assert!(survives(&[0, 1, 2, 3, 4]));
        assert!(!survives(&[0, 1, 2, 3, 4, 5, 6]));
    }
}
