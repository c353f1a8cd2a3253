//! A sender of hand-made packets.

use super::*;

/// Numbers the packets of one stream.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Feed(pub(crate) rtp::Header);

impl Feed {
    pub(crate) fn new(payload_type: u8, ssrc: u32) -> Self {
        Self(rtp::Header {
            payload_type,
            ssrc: Ssrc(ssrc),
            sequence_number: 40_000,
            timestamp: 1 << 20,
            marker: false,
        })
    }

    /// The next packet, `ticks` after the last.
    pub(crate) fn packet(&mut self, ticks: u32, marker: bool, payload: &[u8]) -> Vec<u8> {
        let header = &mut self.0;
        header.sequence_number = header.sequence_number.wrapping_add(1);
        (header.timestamp, header.marker) = (header.timestamp.wrapping_add(ticks), marker);
        let mut head = rtp::Head::new();
        header.write(None, &[], false, &mut head);
        [&head[..], payload].concat()
    }
}

pub(crate) fn pcmu(attributes: &str) -> String {
    format!("m=audio 5002 RTP/AVP 0\n{attributes}\n")
}

impl Sim {
    /// Has a peer send so many packets of G.711 that are each `millis` long.
    pub(crate) fn speak(&mut self, id: Id, feed: &mut Feed, millis: u32, count: usize) {
        for _ in 0..count {
            self.send(id, [&feed.packet(8 * millis, false, &vec![0x20; 8 * millis as usize])]);
            self.run(ms(millis.into()));
        }
    }

    /// Sends an empty receiver report.
    pub(crate) fn report_as(&mut self, id: Id, ssrc: Ssrc) {
        self.send_rtcp(id, &[Packet::Report { ssrc, sender_info: None, blocks: vec![] }]);
    }
}

impl Peer {
    /// Whether each packet that it has had is numbered one after the last.
    pub(crate) fn has_unbroken_numbers(&self) -> bool {
        self.rtp.windows(2).all(|pair| pair[1].number() == pair[0].number().wrapping_add(1))
    }

    /// How far each packet's timestamp is from the one before.
    pub(crate) fn timestamp_steps(&self) -> Vec<i32> {
        let step = |pair: &[Received]| {
            pair[1].rtp().header.timestamp.wrapping_sub(pair[0].rtp().header.timestamp) as i32
        };
        self.rtp.windows(2).map(step).collect()
    }
}
