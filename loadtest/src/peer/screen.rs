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

pub(super) struct Screen {
    assembler: Assembler,
    decoder: Option<Decoder>,
    /// When each hole was seen, and the number that follows it.
    holes: VecDeque<(Instant, u16)>,
    /// A key frame has come.
    has_picture: bool,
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
            has_picture: false,
            height: 0,
            stuck: None,
        }
    }

    pub(super) fn has_picture(&self) -> bool {
        self.has_picture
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
            self.has_picture |= frame.key;
            if !frame.decodable {
                self.stuck.get_or_insert(now);
                match (self.has_picture, frame.after_loss) {
                    (false, _) => {}
                    (true, false) => count(&mut tally.faults, "Reference", 1),
                    (true, true) => tally.frozen += 1,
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

#[cfg(test)]
mod tests {
    use trestle_wire::payload::PictureId;
    use trestle_wire::payload::vp8::Descriptor;

    use super::*;

    const KEY: &[u8] = &[0x10, 0, 0, 0x9D, 0x01, 0x2A, 16, 0, 16, 0];
    const DELTA: &[u8] = &[0x11, 0, 0];

    /// Takes packets as number, picture, layer and data. One without data is padding.
    fn watch(packets: &[(u16, u16, u8, &[u8])]) -> Tally {
        let (mut screen, mut tally) = (Screen::new(None), Tally::default());
        for &(sequence_number, picture, layer, data) in packets {
            let mut head = rtp::Head::new();
            let timestamp = picture.into();
            let header = rtp::Header { sequence_number, timestamp, marker: true, ..<_>::default() };
            header.write(None, &[], false, &mut head);
            let header_len = head.len();
            let descriptor = Descriptor {
                starts_partition: true,
                picture: Some(PictureId::wide(picture)),
                tid: Some(layer),
                ..<_>::default()
            };
            if !data.is_empty() {
                descriptor.write(&mut head);
            }
            let datagram = [&head[..], data].concat();
            screen.push(&datagram, &datagram[header_len..], Instant::now(), &mut tally);
        }
        tally
    }

    #[test]
    fn padding_for_a_picture_excuses_what_follows_it_though_it_overtook_the_key_frame() {
        let tally = watch(&[(1, 1, 0, KEY), (3, 3, 1, &[]), (4, 4, 2, DELTA), (2, 2, 0, KEY)]);
        assert_eq!((tally.frozen, tally.faults.len()), (1, 0));
    }

    #[test]
    fn padding_before_a_key_frame_excuses_nothing_after_it() {
        let tally = watch(&[(1, 1, 0, KEY), (2, 2, 1, &[]), (3, 3, 0, KEY), (4, 5, 2, DELTA)]);
        assert_eq!((tally.frozen, tally.faults["Reference"]), (0, 1));
    }
}
