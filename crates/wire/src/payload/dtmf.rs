//! The keys of a telephone, sent as events (RFC 4733).
//!
//! ```text
//! |     event     |E|R|  volume   |           duration            |
//! ```

use crate::rtp::Packet;

/// By event code (section 3.2).
pub const KEYS: &[u8; 16] = b"0123456789*#ABCD";

/// Tells a new press of a key from the packets that repeat or prolong one.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct KeyPresses {
    last: Option<Press>,
}

#[derive(Debug, Clone, Copy)]
struct Press {
    event: u8,
    /// All packets of a press have the timestamp of its start.
    timestamp: u32,
    sequence_number: u16,
    has_ended: bool,
}

/// A packet that is this little behind the last is late, and not from a sender that has restarted.
const MOST_REORDERING: u16 = 100;

impl KeyPresses {
    /// Takes a `telephone-event` packet. Returns its key, if that has just been pressed.
    pub fn receive(&mut self, packet: &Packet<'_>) -> Option<char> {
        let &[event, flags, _, _] = packet.payload.first_chunk()?;
        let (key, header) = (*KEYS.get(usize::from(event))?, packet.header);
        let (timestamp, sequence_number) = (header.timestamp, header.sequence_number);
        let new = Press { event, timestamp, sequence_number, has_ended: flags & 0x80 != 0 };
        let is_new = match self.last {
            Some(last) if last.timestamp == timestamp && last.event == event => false,
            Some(last) if last.sequence_number.wrapping_sub(sequence_number) < MOST_REORDERING => {
                return None;
            }
            // A long press goes on under a new timestamp (section 2.5.1.3), as all do from some gateways.
            Some(last) => last.event != event || last.has_ended || header.marker,
            None => true,
        };
        let has_ended = new.has_ended || (!is_new && self.last.is_some_and(|it| it.has_ended));
        self.last = Some(Press { has_ended, ..new });
        is_new.then_some(key.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each packet is its sequence number, timestamp, event and flags: `M` for the marker, `E` for the end.
    fn keys(packets: &[(u16, u32, u8, &str)]) -> String {
        let mut presses = KeyPresses::default();
        let key = |&(number, timestamp, event, flags): &(u16, u32, u8, &str)| {
            let bit = |flag| u8::from(flags.contains(flag)) << 7;
            let head = [[0x80, bit('M') | 101], number.to_be_bytes()].concat();
            let body = [timestamp.to_be_bytes(), [0, 0, 0, 1], [event, bit('E'), 0, 160]].concat();
            presses.receive(&Packet::parse(&[head, body].concat()).unwrap())
        };
        packets.iter().filter_map(key).collect()
    }

    #[test]
    fn a_press_counts_once_however_its_packets_are_repeated_lost_or_late() {
        let twice = [(1, 0, 5, "M"), (2, 0, 5, "E"), (2, 0, 5, "E"), (4, 800, 5, "E")];
        assert_eq!(keys(&twice), "55");
        assert_eq!(
            keys(&[(1, 0, 1, "M"), (3, 800, 11, "M"), (2, 0, 1, "E"), (4, 800, 11, "")]),
            "1#"
        );
        assert_eq!(keys(&[(1, 0, 10, "M"), (2, 65_535, 10, ""), (3, 65_535, 10, "E")]), "*");
        assert_eq!(keys(&[(1, 0, 7, "M"), (5, 800, 7, "M"), (6, 1600, 16, "M")]), "77");
    }
}
