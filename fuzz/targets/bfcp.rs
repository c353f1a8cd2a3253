//! BFCP: whatever is read can be written and reads the same, and a session in any role takes it.
#![no_main]

use std::time::{Duration, Instant};

use trestle_fuzz::{input, seeds};
use trestle_sip::floor::{self, Ids, Local, Session, Terms};
use trestle_wire::bfcp::{self, Attribute, AttributeType, Error, Header, Message, Transport};
use trestle_wire::sdp::Description;

/// The first byte of an input picks one.
const OFFERS: [&str; 4] = [
    "UDP/BFCP *",
    "TCP/BFCP *",
    "UDP/BFCP *\na=floorctrl:s-only\na=confid:1\na=userid:1\na=floorid:1",
    "TCP/BFCP *\na=floorctrl:s-only\na=confid:1\na=userid:1\na=floorid:1",
];

/// The id of a session's first transaction and first floor request, with a seed of 0.
const FIRST_ID: u16 = 0x1001;

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds()), |bytes: &[u8]| {
    let Some((&choice, script)) = bytes.split_first() else { return };
    let terms = terms(OFFERS[usize::from(choice) % OFFERS.len()]);
    let (mut session, mut now) = (Session::resume(terms, 0, choice & 4 != 0), Instant::now());
    let is_tcp = terms.transport() == Transport::Tcp;
    _ = bfcp::frame(script);
    for packet in input::packets(script) {
        match *packet {
            [0] => session.set_others_presenting(false),
            [1] => session.set_others_presenting(true),
            [2] if is_tcp => session.connected(),
            [3] if is_tcp => session.disconnected(now),
            [quarters] => now += Duration::from_millis(250) * u32::from(quarters),
            _ => {
                check(packet, terms.transport());
                _ = session.receive(packet, now);
            }
        }
        let sent = Vec::from_iter(std::iter::from_fn(|| session.poll_transmit(now)).take(4));
        assert!(sent.len() < 4 && sent.iter().all(|own| Message::parse(own, terms.transport()).is_ok()));
        assert!(session.deadline().is_none_or(|deadline| deadline > now));
    }
});

fn terms(offered: &str) -> Terms {
    let offer: Description = format!("v=0\nm=application 5 {offered}").parse().unwrap();
    let local = Local::new(([127, 0, 0, 1], 5).into(), Ids::new(1, 1, 1), None);
    floor::answer(&offer.media[0], &local, None).unwrap().0
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    (0..8u8).flat_map(|choice| (1..=18).map(move |primitive| (choice, primitive))).map(
        |(choice, primitive)| {
            let message = |primitive: u8, transaction_id| {
                let mut header = Header::new(primitive.into(), 1, 1);
                header.transaction_id = transaction_id;
                let status = Attribute::RequestStatus { status: 3.into(), queue_position: 0 };
                let kind = AttributeType::FLOOR_REQUEST_INFORMATION;
                let information = Attribute::Grouped { kind, id: 1, attributes: vec![status] };
                let attributes =
                    vec![Attribute::FloorId(1), Attribute::FloorRequestId(FIRST_ID), information];
                Message::new(header, attributes).to_bytes().unwrap()
            };
            let greeting = [vec![2], message(12, FIRST_ID), vec![1]];
            let rest = [message(primitive, FIRST_ID + 2), message(primitive, 1), vec![0], vec![40]];
            [vec![choice], seeds::framed(greeting.into_iter().chain(rest))].concat()
        },
    )
}

fn check(bytes: &[u8], transport: Transport) {
    let Ok(message) = Message::parse(bytes, transport) else { return };
    match message.to_bytes() {
        Ok(written) => {
            assert_eq!(bfcp::frame(&written), Ok(Some(&written[..])));
            assert_eq!(Message::parse(&written, transport), Ok(message));
        }
        // The padding that a group of nearly 255 bytes left out does not fit in it.
        Err(error) => assert!(error == Error::TooLong && bytes.len() > 255),
    }
}
