//! A WebRTC transport and a peer that knows its password: ICE, DTLS and SRTP, damaged and out of turn.
#![no_main]

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use is::stun::{StunMessage, TransId};
use trestle_fuzz::input::{self, Bytes, Damage, Rare, Script};
use trestle_fuzz::seeds;
use trestle_transport::dtls::{Connection, Identity};
use trestle_transport::ice::{self, Pair};
use trestle_transport::srtp::Sealer;
use trestle_transport::webrtc::{Action, CONSENT, Offered, Transport};
use trestle_wire::Ssrc;
use trestle_wire::sdp::IceCredentials;

static IDENTITY: LazyLock<Identity> = LazyLock::new(|| Identity::generate().unwrap());

/// One of the peer's addresses: mostly the same one.
type Way = Rare<u8>;

#[derive(Debug, Arbitrary)]
enum Step {
    Check {
        from: Way,
        priority: u32,
        nominate: bool,
        damage: Rare<Damage>,
    },
    /// A request of any attributes, under a MESSAGE-INTEGRITY that holds.
    Signed {
        from: Way,
        attributes: Vec<(u8, Bytes<24>)>,
    },
    /// The peer's next DTLS datagram arrives.
    Handshake {
        from: Way,
        damage: Rare<Damage>,
    },
    Lose,
    Media {
        from: Way,
        index: u16,
        damage: Rare<Damage>,
    },
    /// Bytes on a TCP connection.
    Stream {
        from: Way,
        bytes: Bytes<80>,
    },
    Again {
        from: Way,
    },
    Wait(u8),
    Restart,
    Forget(Way),
}

struct Call {
    bridge: Transport,
    credentials: IceCredentials,
    peer: Connection,
    in_flight: VecDeque<Vec<u8>>,
    sealer: Option<Sealer>,
    /// The media that has been sealed, and the pairs that a signed check has come over.
    sealed: Vec<Vec<u8>>,
    checked: Vec<Pair>,
    last: Vec<u8>,
    now: Instant,
}

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds::noise(600)), |script: Script<bool, Step>| {
    let mut call = Call::new(script.0);
    if script.1.into_iter().try_for_each(|step| call.take(step)).is_some() {
        call.bridge.close(&mut Vec::new());
    }
});

fn pair(way: Way) -> Pair {
    let number = way.0.unwrap_or(0);
    let connection = (number % 4 == 3).then_some(number.into());
    Pair { remote: ([192, 0, 2, 1], 5000 + u16::from(number)).into(), local: None, connection }
}

impl Call {
    fn new(bridge_is_active: bool) -> Self {
        let (now, fingerprint) = (Instant::now(), IDENTITY.fingerprint());
        let credentials = IceCredentials { ufrag: "own".into(), password: "0".repeat(24) };
        let peer = Connection::new(&IDENTITY, fingerprint.clone(), !bridge_is_active, now);
        let offered = Offered { ice: credentials.clone(), fingerprint, bridge_is_active };
        Self {
            bridge: Transport::with_timeouts(
                &IDENTITY,
                credentials.clone(),
                &offered,
                CONSENT,
                CONSENT,
                now,
            ),
            credentials,
            peer,
            in_flight: VecDeque::new(),
            sealer: None,
            sealed: Vec::new(),
            checked: Vec::new(),
            last: Vec::new(),
            now,
        }
    }

    /// Returns `None` once either end has given up.
    fn take(&mut self, step: Step) -> Option<()> {
        let (username, password) = ("own:peer", self.credentials.password.clone().into_bytes());
        match step {
            Step::Check { from, priority, nominate, damage } => {
                let (id, mut bytes) = (TransId::new(), vec![0; 256]);
                let check = StunMessage::binding_request(username, id, true, 1, priority, nominate);
                let len = check.to_bytes(Some(&password), &mut bytes, ice::hmac_sha1).unwrap();
                self.checked.push(pair(from));
                self.deliver(from, &damage.apply(bytes[..len].to_vec()))?;
            }
            Step::Signed { from, attributes } => {
                self.checked.push(pair(from));
                self.deliver(from, &signed((username, &password), &attributes))?;
            }
            Step::Handshake { from, damage } => {
                self.drive_peer(None)?;
                let datagram = self.in_flight.pop_front().unwrap_or_default();
                self.deliver(from, &damage.apply(datagram))?;
            }
            Step::Lose => _ = self.in_flight.pop_front(),
            Step::Media { from, index, damage } => {
                let mut packet = [&[0x80, 96][..], &index.to_be_bytes(), &[0; 20]].concat();
                if let Some(sealer) = &self.sealer {
                    sealer.seal_rtp(&mut packet, 0, 12, Ssrc(0), index.into());
                    self.sealed.push(packet.clone());
                }
                self.deliver(from, &damage.apply(packet))?;
            }
            Step::Stream { from, bytes } => {
                input::packets(&bytes.0).try_for_each(|packet| self.deliver(from, packet))?
            }
            Step::Again { from } => {
                self.checked.extend(ice::is_stun(&self.last).then_some(pair(from)));
                self.deliver(from, &self.last.clone())?;
            }
            Step::Wait(time) => {
                self.now += Duration::from_millis(u64::from(time).pow(2) / 8);
                let mut actions = Vec::new();
                self.bridge.advance(self.now, &mut actions);
                self.act(actions)?;
                assert!(self.bridge.next_deadline() > self.now, "the timer stands still");
            }
            Step::Restart => {
                self.credentials.password.push('1');
                self.bridge.restart(self.credentials.clone(), self.now);
            }
            Step::Forget(way) => self.bridge.forget(pair(way)),
        }
        Some(())
    }

    fn deliver(&mut self, from: Way, datagram: &[u8]) -> Option<()> {
        ice::addressee(datagram);
        let (arrival, mut actions) = ((pair(from), datagram), Vec::new());
        if self.bridge.receive_from(arrival.0, arrival.1, &mut Vec::new(), self.now, &mut actions)
            == Ok(true)
        {
            assert!(self.sealed.iter().any(|own| own == datagram), "it was never sealed");
        }
        self.last = datagram.to_vec();
        self.act(actions)
    }

    fn act(&mut self, actions: Vec<Action>) -> Option<()> {
        for action in actions {
            match action {
                Action::Send(to, datagram) => {
                    assert!(self.checked.contains(&to), "{to:?} has passed no check");
                    if !ice::is_stun(&datagram) {
                        self.drive_peer(Some(&datagram))?;
                    }
                }
                Action::End(_) => return None,
                _ => {}
            }
        }
        Some(())
    }

    fn drive_peer(&mut self, datagram: Option<&[u8]>) -> Option<()> {
        let mut send = |datagram: &[u8]| self.in_flight.push_back(datagram.to_vec());
        if let Some((own, _)) = self.peer.drive(datagram, self.now, &mut send).ok()? {
            self.sealer = Some(Sealer::new(&own));
        }
        Some(())
    }
}

/// A binding request (RFC 8489 sections 5 and 14.5). The top bit of a kind makes it optional.
fn signed((username, password): (&str, &[u8]), attributes: &[(u8, Bytes<24>)]) -> Vec<u8> {
    let mut message =
        [&[0, 1, 0, 0, 0x21, 0x12, 0xA4, 0x42][..], &[attributes.len() as u8; 12]].concat();
    let own: [(u8, &[u8]); 2] = [(0x06, username.as_bytes()), (0x24, &[1; 4])];
    for (kind, value) in own.into_iter().chain(attributes.iter().map(|(k, v)| (*k, &v.0[..]))) {
        message.extend([kind & 0x80, kind & 0x3F, 0, value.len() as u8].iter().chain(value));
        message.resize(message.len().next_multiple_of(4), 0);
    }
    // Without the header's 20 bytes, and with the 24 of the integrity.
    let len = message.len() as u16 + 4;
    message[2..4].copy_from_slice(&len.to_be_bytes());
    let integrity = ice::hmac_sha1(password, &[&message]);
    [&message[..], &[0, 8, 0, 20], &integrity].concat()
}
