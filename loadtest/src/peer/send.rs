//! Writes, protects and sends a peer's RTP and RTCP.

use std::time::{Instant, SystemTime};

use trestle_wire::rtcp::{self, Feedback, MAX_COUNT};
use trestle_wire::{NtpTime, rtp};

use super::{Peer, Shared};
use crate::media::Outgoing;
use crate::media::stamp::{Stamp, wall_clock};
use crate::tally::{count, feedback_name};

impl Peer {
    pub(super) fn send_media(&mut self, now: Instant, shared: &mut Shared) {
        while let Some((due, packet)) = (self.microphone.as_mut().and_then(|m| m.poll(now)))
            .or_else(|| self.camera.as_mut()?.poll(now))
        {
            shared.tally.lateness.record(now - due);
            self.send_rtp(&packet, shared);
        }
    }

    pub(super) fn send_rtp(&mut self, packet: &Outgoing, Shared { out, tally, .. }: &mut Shared) {
        self.transport_number = self.transport_number.wrapping_add(1);
        if self.impairment.as_mut().is_some_and(|impairment| impairment.loses_upward()) {
            return;
        }
        let (ids, number) = (self.terms.extensions, self.transport_number.to_be_bytes());
        let mid = match packet.descriptor {
            Some(_) => self.terms.video.as_ref().map(|(mid, _)| mid),
            None => self.terms.audio.as_ref(),
        };
        let rid_id = if packet.repairs.is_some() { ids.repaired_rid } else { ids.rid };
        let extensions = [
            ids.mid.zip(mid.map(String::as_bytes)),
            rid_id.zip(packet.rid.map(str::as_bytes)),
            ids.transport_number.zip(Some(&number[..])),
            ids.audio_level.zip(packet.audio_level.as_ref().map(std::slice::from_ref)),
        ];
        let extensions: Vec<_> = extensions.into_iter().flatten().collect();
        let mut head = rtp::Head::new();
        packet.header.write(None, &extensions, false, &mut head);
        let header_len = head.len();
        head.extend(packet.repairs.into_iter().flat_map(u16::to_be_bytes));
        if let Some(descriptor) = packet.descriptor {
            descriptor.write(&mut head);
        }
        out.clear();
        out.extend_from_slice(&head);
        out.extend_from_slice(packet.data);
        if let Some(frame) = packet.ends_frame {
            Stamp::new(wall_clock(), frame).write(out);
        }
        if let Some(keys) = &self.terms.keys {
            keys.sealer.seal_rtp(out, 0, header_len, packet.header.ssrc, packet.index);
        }
        tally.packets_sent += u64::from(self.socket.send(out).is_ok());
    }

    pub(super) fn send_feedback(&mut self, message: Feedback, shared: &mut Shared) {
        self.send_rtcp(&[rtcp::Packet::Feedback { sender: self.terms.ssrc, message }], shared);
    }

    pub(super) fn send_reports(&mut self, now: Instant, shared: &mut Shared) {
        let ntp = NtpTime::from_system(SystemTime::now());
        let mut reports: Vec<_> = self.camera.iter().flat_map(|c| c.reports(now, ntp)).collect();
        reports.extend(self.microphone.as_ref().map(|microphone| microphone.report(now, ntp)));
        let blocks: Vec<_> =
            self.streams.iter_mut().filter_map(|s| s.at_participant.report(s.ssrc, now)).collect();
        let ssrc = self.terms.ssrc;
        let receiver_report = |blocks: &[_]| rtcp::Packet::Report {
            ssrc,
            sender_info: None,
            blocks: blocks.to_vec(),
        };
        reports.extend(blocks.chunks(MAX_COUNT).map(receiver_report));
        for report in reports {
            let rtcp::Packet::Report { ssrc, .. } = report else { continue };
            let cname = rtcp::Packet::Cname { ssrc, cname: format!("load-{}", self.terms.ssrc) };
            self.send_rtcp(&[report, cname], shared);
        }
    }

    pub(super) fn send_rtcp(&mut self, packets: &[rtcp::Packet], shared: &mut Shared) {
        if !self.terms.rtcp {
            return;
        }
        let Shared { out, tally, .. } = shared;
        out.clear();
        for packet in packets {
            packet.write(out);
            if let rtcp::Packet::Feedback { message, .. } = packet {
                count(&mut tally.feedback_sent, feedback_name(message), 1);
            }
        }
        if let Some(keys) = &mut self.terms.keys {
            keys.sealer.seal_rtcp(out, 0);
        }
        if !self.impairment.as_mut().is_some_and(|impairment| impairment.loses_upward()) {
            let _ = self.socket.send(out);
        }
    }
}
