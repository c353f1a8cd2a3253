//! A sender and a receiver that keep the rules, and so must lose nothing.

use std::time::{Duration, Instant};

use trestle_fuzz::samples::{self, Frame};
use trestle_wire::payload::Codec;
use trestle_wire::rtp::{Head, Header};
use trestle_wire::{Ssrc, rtcp};

use crate::bridge::{Bridge, Leg};

pub const SSRC: Ssrc = Ssrc(77);

const INTERVAL: Duration = Duration::from_millis(100);
const TICKS: u32 = 9000;

/// It does not listen for requests, so others wait for these.
const KEY_FRAME_EVERY: u16 = 8;

pub struct Steady {
    sender: Leg,
    receiver: Leg,
    slot: Ssrc,
    frames: u16,
    pub next_frame: Instant,
}

impl Steady {
    pub fn join(bridge: &mut Bridge) -> Self {
        let video = "m=video 5000 RTP/AVPF 96\na=rtpmap:96 VP8/90000\na=rtcp-fb:96 nack\n\
                     a=rtcp-fb:96 nack pli sli rpsi\na=rtcp-fb:96 ccm fir lrr tstr tmmbr vbcm 1 2 5";
        let (receiver, sender) = (bridge.join(), bridge.join());
        bridge.offer(sender, &format!("{video}\na=sendonly\n"), None).unwrap();
        let terms = bridge.offer(receiver, &format!("{video}\na=recvonly\n"), None).unwrap().terms;
        let slot = terms.accepted().next().unwrap().1.ssrc;
        let mut steady = Self { sender, receiver, slot, frames: 0, next_frame: bridge.now };
        steady.send_frame(bridge);
        let view = bridge.call(sender, |shard, io| shard.view(sender.key, io.now)).unwrap();
        let pin = Some(view.sources[0].id.clone());
        bridge
            .call(receiver, |shard, io| {
                shard.set_preferences(receiver.key, 0, |own| own.pin = pin, io)
            })
            .unwrap();
        steady
    }

    /// A frame is one packet, which ends in its serial number.
    pub fn send_frame(&mut self, bridge: &mut Bridge) {
        let serial = self.frames;
        let frame = Frame {
            key: serial.is_multiple_of(KEY_FRAME_EVERY),
            layer: serial as u8 % 2,
            sync: serial % 4 == 1,
            picture: serial,
            base_index: (serial / 2) as u8,
        };
        let (timestamp, mut head) = (u32::from(serial) * TICKS, Head::new());
        Header { marker: true, payload_type: 96, sequence_number: serial, timestamp, ssrc: SSRC }
            .write(None, &[], false, &mut head);
        let payload = samples::first(Codec::Vp8, frame, 1000);
        bridge.send(self.sender, 0, &[&head[..], &payload, &serial.to_be_bytes()].concat());
        if frame.key {
            let mut report = Vec::new();
            rtcp::Packet::Report { ssrc: Ssrc(1), sender_info: None, blocks: Vec::new() }
                .write(&mut report);
            bridge.send(self.receiver, 0, &report);
        }
        (self.frames, self.next_frame) = (serial + 1, self.next_frame + INTERVAL);
    }

    pub fn check(&self, bridge: &Bridge) {
        let packets: Vec<_> = bridge.wire.links[self.receiver.link].stream(self.slot).collect();
        let first =
            packets.first().expect("the steady receiver got nothing").header.sequence_number;
        let got = packets.iter().map(|packet| {
            let serial = u16::from_be_bytes(*packet.payload.last_chunk().unwrap());
            (packet.header.sequence_number.wrapping_sub(first), serial)
        });
        let sent = (0..self.frames).map(|serial| (serial, serial));
        assert_eq!(Vec::from_iter(got), Vec::from_iter(sent), "the steady receiver lost frames");
    }
}
