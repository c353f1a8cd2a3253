//! Watches one video stream as a browser would: asks for what is missing, and checks every frame.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_endpoint::assembler::Assembler;
use trestle_endpoint::libvpx::Decoder;
use trestle_wire::payload::Codec;
use trestle_wire::rtcp::Feedback;
use trestle_wire::{Ssrc, rtp};

use crate::tally::{Tally, count};

/// Leaves time for a few resends on a long path.
const PATIENCE: Duration = Duration::from_millis(600);
/// Browsers ask again about this often while the picture stands still.
const PLI_INTERVAL: Duration = Duration::from_secs(1);
/// A longer run of losses is cheaper to mend by a key frame.
const MAX_NACKED: usize = 200;

#[derive(Clone, Copy, PartialEq)]
enum Picture {
    AwaitingFirst,
    /// Nothing was given up since the last key frame, so every frame must have its references.
    Whole,
    Damaged,
}

pub(super) struct Screen {
    assembler: Assembler,
    decoder: Option<Decoder>,
    /// When each hole was seen, and the number that follows it.
    holes: VecDeque<(Instant, u16)>,
    picture: Picture,
    height: u16,
    /// Since when no frame could be shown, or when a key frame was last asked for.
    stuck: Option<Instant>,
}

impl Screen {
    pub(super) fn new(decoder: Option<Decoder>) -> Self {
        Self {
            assembler: decoder
                .as_ref()
                .map_or_else(Assembler::default, |_| Assembler::keeping_data()),
            decoder,
            holes: VecDeque::new(),
            picture: Picture::AwaitingFirst,
            height: 0,
            stuck: None,
        }
    }

    pub(super) fn has_picture(&self) -> bool {
        self.picture != Picture::AwaitingFirst
    }

    /// Notes that `skipped` packets before `number` are missing, and asks for them.
    pub(super) fn miss(
        &mut self,
        media: Ssrc,
        number: u16,
        skipped: u16,
        now: Instant,
    ) -> Feedback {
        self.holes.push_back((now, number));
        let lost = (1..=skipped).rev().take(MAX_NACKED).map(|back| number.wrapping_sub(back));
        Feedback::Nack { media, lost: lost.collect() }
    }

    pub(super) fn push(
        &mut self,
        datagram: &[u8],
        payload: &[u8],
        now: Instant,
        tally: &mut Tally,
    ) {
        // Only a packet with the S bit can start a key frame.
        if payload.first().is_some_and(|first| first & 0x10 != 0)
            && let Some(size) = Codec::Vp8.resolution(payload)
        {
            self.height = size.height;
        }
        // Padding fills the place of a withheld frame that reached the bridge late, and its
        // PictureID stays skipped.
        if payload.is_empty() && self.has_picture() {
            self.picture = Picture::Damaged;
        }
        self.assembler.push(datagram);
        self.judge(now, tally);
    }

    /// Takes the packet that an RTX packet carries.
    pub(super) fn repair(&mut self, resend: &rtp::Packet<'_>, now: Instant, tally: &mut Tally) {
        let Some((number, payload)) = resend.payload.split_first_chunk() else { return };
        let header = rtp::Header { sequence_number: u16::from_be_bytes(*number), ..resend.header };
        let mut head = rtp::Head::new();
        header.write(resend.csrc, &[], false, &mut head);
        if !self.holes.is_empty() {
            self.push(&[&head[..], payload].concat(), payload, now, tally);
        }
    }

    /// Gives up on old holes, and asks again for the rest or for a key frame.
    pub(super) fn tick(
        &mut self,
        media: Ssrc,
        now: Instant,
        tally: &mut Tally,
    ) -> Option<Feedback> {
        while let Some(&(_, end)) = self.holes.front().filter(|(seen, _)| now >= *seen + PATIENCE) {
            self.holes.pop_front();
            let is_before = |number: u16| (end.wrapping_sub(number) as i16) > 0;
            while self.assembler.missing().next().is_some_and(is_before) {
                self.assembler.give_up();
                tally.unrepaired += std::mem::take(&mut self.assembler.lost);
                if self.has_picture() {
                    self.picture = Picture::Damaged;
                }
                self.judge(now, tally);
            }
        }
        if self.stuck.is_some_and(|since| now >= since + PLI_INTERVAL) {
            self.stuck = Some(now);
            return Some(Feedback::Pli { media });
        }
        self.holes.front()?;
        let lost: Vec<_> = self.assembler.missing().take(MAX_NACKED).collect();
        (!lost.is_empty()).then_some(Feedback::Nack { media, lost })
    }

    fn judge(&mut self, now: Instant, tally: &mut Tally) {
        for fault in self.assembler.faults.drain(..) {
            count(&mut tally.faults, &format!("{fault:?}"), 1);
        }
        for frame in self.assembler.frames.drain(..) {
            if frame.key {
                self.picture = Picture::Whole;
            }
            if !frame.decodable {
                self.stuck.get_or_insert(now);
                match self.picture {
                    Picture::AwaitingFirst => {}
                    Picture::Whole => count(&mut tally.faults, "Reference", 1),
                    Picture::Damaged => tally.frozen += 1,
                }
                continue;
            }
            self.stuck = None;
            tally.frames_by_layer[usize::from(frame.layer())] += 1;
            *tally.frames_by_height.entry(self.height).or_default() += 1;
            match self.decoder.as_mut().map(|decoder| decoder.decode(&frame.data)) {
                Some(Some(_)) => tally.decoded += 1,
                Some(None) => count(&mut tally.faults, "Decode", 1),
                None => {}
            }
        }
    }
}
