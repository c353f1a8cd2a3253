//! Puts lost packets together again from their neighbours and parity packets.

use std::collections::VecDeque;

use super::{MAX_SPAN, Parity, sequence_number};
use crate::rtp::FIXED_HEADER_LEN;
use crate::{Malformed, Ssrc};

/// The numbers that are remembered: a parity packet's span, and as much again for it to be late by.
const WINDOW: u16 = 128;

/// Parity packets that wait for more of their packets. A sender makes at most one for each.
const MAX_WAITING: usize = MAX_SPAN as usize;

/// The recent packets of one stream, and the parity packets that have not yet been of use.
#[derive(Debug)]
pub struct Decoder {
    ssrc: Ssrc,
    /// Indexed by the low bits of the sequence number, and empty where there is none.
    packets: Vec<Vec<u8>>,
    newest: Option<u16>,
    waiting: VecDeque<Parity>,
}

impl Decoder {
    /// A decoder that has seen nothing of the stream `ssrc`.
    pub fn new(ssrc: Ssrc) -> Self {
        let packets = vec![Vec::new(); WINDOW.into()];
        Self { ssrc, packets, newest: None, waiting: VecDeque::new() }
    }

    /// The stream.
    pub fn ssrc(&self) -> Ssrc {
        self.ssrc
    }

    /// Takes a media packet, just as its sender protected it.
    pub fn add_media(&mut self, packet: &[u8]) {
        if packet.len() < FIXED_HEADER_LEN {
            return;
        }
        let number = sequence_number(packet);
        match self.newest.map(|newest| (newest, number.wrapping_sub(newest) as i16)) {
            Some((_, ahead)) if (1 - WINDOW as i16..=0).contains(&ahead) => {}
            // Numbers come round, so what was skipped must not be left to pass for new.
            Some((newest, ahead)) if (1..WINDOW as i16).contains(&ahead) => {
                (1..ahead as u16).for_each(|step| self.place(newest.wrapping_add(step)).clear());
                self.newest = Some(number);
            }
            _ => {
                self.packets.iter_mut().for_each(Vec::clear);
                self.newest = Some(number);
            }
        }
        packet.clone_into(self.place(number));
    }

    /// Takes the payload of a parity packet.
    pub fn add_parity(&mut self, payload: &[u8]) -> Result<(), Malformed> {
        let parity = Parity::parse(payload)?;
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front();
        }
        self.waiting.push_back(parity);
        Ok(())
    }

    /// A packet that can now be recovered. One may lead to another, so call until there is none.
    pub fn recover(&mut self) -> Option<Vec<u8>> {
        let mut at = 0;
        while let Some(parity) = self.waiting.get(at) {
            let age = self.newest.map_or(0, |newest| newest.wrapping_sub(parity.base) as i16);
            let stale = age.unsigned_abs() >= WINDOW;
            let mut lacking = parity.numbers().filter(|number| self.packet(*number).is_none());
            let (first, more) = (lacking.next(), lacking.next().is_some());
            if more && !stale {
                at += 1;
                continue;
            }
            let parity = self.waiting.remove(at)?;
            let Some(number) = first.filter(|_| !stale) else { continue };
            let others = parity.numbers().filter_map(|number| self.packet(number));
            if let Some(packet) = parity.recover(self.ssrc, number, others) {
                self.add_media(&packet);
                return Some(packet);
            }
        }
        None
    }

    fn place(&mut self, number: u16) -> &mut Vec<u8> {
        &mut self.packets[usize::from(number % WINDOW)]
    }

    fn packet(&self, number: u16) -> Option<&[u8]> {
        let packet = &self.packets[usize::from(number % WINDOW)];
        (!packet.is_empty() && sequence_number(packet) == number).then_some(packet)
    }
}
