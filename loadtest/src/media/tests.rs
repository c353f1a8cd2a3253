//! A camera in virtual time. Every picture must be one that libvpx makes of the whole capture.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use trestle_endpoint::assembler::{Assembler, Frame};
use trestle_endpoint::libvpx::{Decoder, Picture};
use trestle_wire::rtcp::{Feedback, Fir, LayerIndex, Lrr, Packet, TmmbEntry, TradeOff};
use trestle_wire::{Bitrate, Ssrc, rtp};

use super::camera::{Camera, Reaction, ssrcs};
use super::clip::{Clip, L1T3, SIMULCAST, SPEECH};
use super::stamp::{self, Stamp};
use super::{Outgoing, VP8};

const CAMERA: Ssrc = Ssrc(10);
const BRIDGE: Ssrc = Ssrc(99);

struct Studio {
    camera: Camera,
    now: Instant,
    /// For each encoding.
    viewers: Vec<(Assembler, Decoder)>,
    true_pictures: HashSet<Picture>,
    sent: Vec<Outgoing>,
}

impl Studio {
    fn new(clips: &'static [Clip]) -> Self {
        let pictures = |clip: &'static Clip| {
            let mut decoder = Decoder::new().unwrap();
            let as_captured = clip.frames.iter().map(|f| &f.data[..f.data.len() - stamp::LEN]);
            as_captured.map(move |data| decoder.decode(data).unwrap())
        };
        let viewer = |_| (Assembler::keeping_data(), Decoder::new().unwrap());
        let now = Instant::now();
        Self {
            camera: Camera::new(clips, CAMERA, now),
            now,
            viewers: clips.iter().map(viewer).collect(),
            true_pictures: clips.iter().flat_map(pictures).collect(),
            sent: Vec::new(),
        }
    }

    /// The frames of each encoding in the next `millis`, all checked.
    fn play(&mut self, millis: u64) -> Vec<Vec<Frame>> {
        self.now += Duration::from_millis(millis);
        while let Some((_, packet)) = self.camera.poll(self.now) {
            let mut head = rtp::Head::new();
            packet.header.write(None, &[], false, &mut head);
            packet.descriptor.unwrap().write(&mut head);
            let mut datagram = [&head[..], packet.data].concat();
            if let Some(frame) = packet.ends_frame {
                Stamp::new(Duration::MAX, frame).write(&mut datagram);
            }
            let encoding = (0..).find(|n| ssrcs(CAMERA, *n).0 == packet.header.ssrc).unwrap();
            self.viewers[encoding].0.push(&datagram);
            self.sent.push(packet);
        }
        let watch = |(assembler, decoder): &mut (Assembler, Decoder)| {
            assert_eq!((assembler.faults.as_slice(), assembler.missing().count()), (&[][..], 0));
            for frame in &assembler.frames {
                assert!(frame.decodable);
                assert!(self.true_pictures.contains(&decoder.decode(&frame.data).unwrap()));
            }
            std::mem::take(&mut assembler.frames)
        };
        self.viewers.iter_mut().map(watch).collect()
    }

    fn key_frames(&mut self, millis: u64) -> usize {
        self.play(millis)[0].iter().filter(|frame| frame.key).count()
    }

    /// The highest layer of each encoding, once a frame that had begun is over.
    fn top_layers(&mut self) -> Vec<Option<u8>> {
        self.play(40);
        self.play(700).iter().map(|frames| frames.iter().map(Frame::layer).max()).collect()
    }

    fn ask(&mut self, message: Feedback) -> Reaction {
        self.camera.obey(BRIDGE, &message).unwrap()
    }
}

fn answer(message: Feedback) -> Option<Packet> {
    Some(Packet::Feedback { sender: CAMERA, message })
}

#[test]
fn the_loop_runs_on_unbroken_at_the_captures_pace() {
    let mut studio = Studio::new(&L1T3);
    assert!((358..=362).contains(&studio.play(12_000)[0].len()));
}

#[test]
fn a_pli_or_a_new_fir_brings_a_key_frame_and_a_repeated_fir_none() {
    let mut studio = Studio::new(&L1T3);
    studio.play(500);
    let fir = |number| Feedback::Fir(Fir { ssrc: CAMERA, number });
    for (request, expected) in
        [(fir(1), 1), (fir(1), 0), (fir(2), 1), (Feedback::Pli { media: CAMERA }, 1)]
    {
        studio.ask(request);
        assert_eq!(studio.key_frames(200), expected);
    }
}

#[test]
fn a_nack_brings_the_packets_that_are_kept() {
    let mut studio = Studio::new(&L1T3);
    studio.play(500);
    let original = studio.sent[7];
    let number = original.header.sequence_number;
    let lost = vec![number, number.wrapping_add(5000)];
    let resends = studio.ask(Feedback::Nack { media: CAMERA, lost }).resends;
    let resent: Vec<_> = resends.iter().map(|p| (p.header.ssrc, p.repairs, p.data)).collect();
    assert_eq!(resent, [(ssrcs(CAMERA, 0).1, Some(number), original.data)]);
}

#[test]
fn tstr_drops_layers_and_lrr_brings_them_back_without_a_key_frame() {
    let mut studio = Studio::new(&L1T3);
    studio.play(300);
    let request = TradeOff { ssrc: CAMERA, number: 4, index: 0 };
    let notification = studio.ask(Feedback::Tstr(request)).notification;
    assert_eq!(notification, answer(Feedback::Tstn(TradeOff { ssrc: BRIDGE, ..request })));
    assert_eq!(studio.top_layers(), [Some(0)]);

    let target = LayerIndex { temporal: 2, layer: 0 };
    studio.ask(Feedback::Lrr(Lrr {
        ssrc: CAMERA,
        number: 1,
        payload_type: VP8,
        target,
        current: None,
    }));
    assert_eq!(studio.key_frames(600), 0);
    assert_eq!(studio.top_layers(), [Some(2)]);
}

#[test]
fn tmmbr_chooses_among_encodings_and_layers() {
    let mut studio = Studio::new(&SIMULCAST);
    let two_and_a_bit = SIMULCAST[0].bitrate(2, 40) + SIMULCAST[1].bitrate(1, 40).scaled(1.02);
    for (rate, expected) in [
        (two_and_a_bit, [Some(2), Some(1), None]),
        (Bitrate::kbps(1), [Some(0), None, None]),
        (Bitrate::ZERO, [None; 3]),
        (Bitrate::kbps(5000), [Some(2); 3]),
    ] {
        let entry = TmmbEntry::new(CAMERA, rate, 40);
        let notification = studio.ask(Feedback::Tmmbr(entry)).notification;
        assert_eq!(
            notification,
            answer(Feedback::Tmmbn(vec![TmmbEntry { ssrc: BRIDGE, ..entry }]))
        );
        assert_eq!(studio.top_layers(), expected);
    }
}

#[test]
fn no_packet_of_the_speech_is_left_out() {
    assert_eq!(SPEECH.len(), 501);
}
