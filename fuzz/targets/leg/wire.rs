//! The host of the conference. It checks all that is sent, and keeps what the legs need to reply.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use trestle_conference::{Address, Host, Metric, Note, OutPacket, Path, translate_note};
use trestle_fuzz::input::{Damage, Rare};
use trestle_mix::{Listener, Order, Output, Portion};
use trestle_wire::{Ssrc, rtcp, rtp};

/// What one leg has been sent.
#[derive(Default)]
pub struct Link {
    /// By stream and index.
    pub packets: BTreeMap<(Ssrc, u64), Vec<u8>>,
    pub transport_numbers: [u16; crate::offer::MAX_LINES],
    /// The compact time in the last sender report or reference time.
    pub last_time: u32,
}

impl Link {
    /// The packets of one stream, in the order of their numbers.
    pub fn stream(&self, ssrc: Ssrc) -> impl DoubleEndedIterator<Item = rtp::Packet<'_>> {
        let packets = self.packets.range((ssrc, 0)..=(ssrc, u64::MAX));
        packets.map(|(_, bytes)| rtp::Packet::parse(bytes).unwrap())
    }
}

#[derive(Default)]
pub struct Wire {
    pub links: Vec<Link>,
    pub notes: VecDeque<(usize, Note, Vec<u8>)>,
    /// The same between nodes, and what is to happen to the next ones.
    pub trunk: VecDeque<(usize, Vec<u8>)>,
    pub damage: VecDeque<Option<Damage>>,
    pub through_version_1: bool,
    /// For each shard.
    pub listeners: [Vec<Listener>; 2],
}

impl Wire {
    /// Stands in for a mixer, which is slow and has a target of its own.
    pub fn mix_of(&self, shard: usize, at: Instant) -> Output {
        let portion = |listener: &Listener| Portion {
            slots: vec![listener.slot],
            codec: listener.codec,
            speakers: <_>::default(),
            level: 30,
            payload: vec![0x78; 20],
        };
        let portions = self.listeners[shard].iter().map(portion).collect();
        Output { at, portions, levels: Vec::new(), concealed: 0 }
    }
}

impl Host for Wire {
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>) {
        let mut bytes = Vec::new();
        packet.write(&mut bytes);
        let header = rtp::Packet::parse(&bytes).expect("the bridge's RTP parses").header;
        assert_eq!((header.ssrc, header.sequence_number), (packet.ssrc, packet.index as u16));
        assert_eq!(rtp::header_len(&bytes), Some(packet.header_len));
        assert!(!rtp::is_rtcp(&bytes));
        let sent = self.links[path.link].packets.entry((packet.ssrc, packet.index));
        let first = sent.or_insert_with(|| bytes.clone());
        assert_eq!(*first, bytes, "two packets would share an SRTP nonce");
    }

    fn send_rtcp(&mut self, path: Path, datagram: &[u8]) {
        rtcp::parse(datagram, |packet| match packet.expect("the bridge's RTCP parses") {
            rtcp::Packet::Report {
                sender_info: Some(rtcp::SenderInfo { ntp: time, .. }), ..
            }
            | rtcp::Packet::ReferenceTime { time, .. } => {
                self.links[path.link].last_time = time.compact()
            }
            _ => {}
        });
    }

    fn next_transport_number(&mut self, path: Path) -> u16 {
        let number = &mut self.links[path.link].transport_numbers[usize::from(path.session)];
        std::mem::replace(number, number.wrapping_add(1))
    }

    fn record(&mut self, _: Metric) {}

    fn relay(&mut self, to: Address, note: Note, payload: &[u8]) -> bool {
        self.notes.push_back((to.worker, note, payload.to_vec()));
        true
    }

    fn relay_to_node(&mut self, to: &[Address], _: bool, write: &dyn Fn(&mut Vec<u8>)) -> bool {
        let mut note = Vec::new();
        write(&mut note);
        for (from, to) in [(2, 1), (1, 2)].into_iter().filter(|_| self.through_version_1) {
            assert!(translate_note(&std::mem::take(&mut note), from, to, &mut note));
        }
        let note = Rare(self.damage.pop_front().flatten()).apply(note);
        self.trunk.extend(to.iter().map(|shard| (shard.worker, note.clone())));
        true
    }

    fn mix(&mut self, own: Address, order: Order) -> bool {
        if let Order::Listeners(listeners) = order {
            self.listeners[own.worker] = listeners;
        }
        true
    }
}
