//! BFCP messages, and the m-line that sets them up.

mod support;

use proptest::prelude::*;
use trestle_wire::bfcp::{
    self, Attribute, AttributeType, Error, Header, MAX_DEPTH, MAX_MESSAGE_BYTES, Message,
    Primitive, RequestStatus, Transport,
};
use trestle_wire::sdp::{Connection, Description, Floor, FloorRole, Media};

/// A FloorStatus of version 2 with this payload.
fn datagram(payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16 / 4).to_be_bytes();
    [&[0x40, 8, high, low, 0, 0, 1, 2, 0, 3, 0, 4], payload].concat()
}

fn parse(payload: &[u8]) -> Result<Message, Error> {
    Message::parse(&datagram(payload), Transport::Udp)
}

fn media(lines: &str) -> Media {
    format!("v=0\nm=application 5 {lines}").parse::<Description>().unwrap().media.remove(0)
}

#[test]
fn a_message_is_laid_out_as_the_rfc_draws_it() {
    let payload =
        [4, 4, 0, 9, 30, 20, 0, 5, 36, 16, 0, 5, 10, 4, 3, 1, 18, 5, b'a', b'b', b'c', 0, 0, 0];
    let group = |kind, attributes| Attribute::Grouped { kind, id: 5, attributes };
    let status = vec![
        Attribute::RequestStatus { status: RequestStatus::GRANTED, queue_position: 1 },
        Attribute::Text { kind: AttributeType::STATUS_INFO, text: b"abc".to_vec() },
    ];
    let overall = group(AttributeType::OVERALL_REQUEST_STATUS, status);
    let information = group(AttributeType::FLOOR_REQUEST_INFORMATION, vec![overall]);
    let mut header = Header::new(Primitive::FLOOR_STATUS, 258, 4);
    (header.version, header.transaction_id) = (2, 3);
    let message = Message::new(header, vec![Attribute::FloorId(9), information]);
    assert_eq!(message.to_bytes(), Ok(datagram(&payload)));
    assert_eq!(parse(&payload), Ok(message));
}

#[test]
fn the_m_bit_counts_only_on_unknown_attributes_at_any_depth() {
    let message = parse(&[5, 4, 0, 9, 200, 2, 0, 0, 30, 8, 0, 1, 203, 3, 7, 0]).unwrap();
    assert_eq!(message.attributes[0], Attribute::FloorId(9));
    assert_eq!(message.unknown_mandatory(), [101.into()]);
}

#[test]
fn groups_nest_only_so_deep() {
    let nested =
        |depth: usize| Vec::from_iter((1..=depth as u8).rev().flat_map(|n| [30, 4 * n, 0, 1]));
    assert!(parse(&nested(MAX_DEPTH)).is_ok());
    assert_eq!(parse(&nested(MAX_DEPTH + 1)), Err(Error::Attribute));
}

#[test]
fn a_length_that_lies_is_an_error() {
    for payload in [[4, 0, 0, 0], [4, 1, 0, 0], [4, 3, 0, 0], [4, 5, 0, 0], [30, 2, 0, 0]] {
        assert_eq!(parse(&payload), Err(Error::Attribute));
    }
    let whole = datagram(&[4, 4, 0, 9]);
    for bytes in [&whole[..11], &whole[..15], &[&whole[..], &[0]].concat()] {
        assert_eq!(Message::parse(bytes, Transport::Udp), Err(Error::IncorrectLength));
    }
}

#[test]
fn the_flags_count_only_over_udp() {
    let mut bytes = datagram(&[]);
    bytes[0] |= 0x1F;
    assert_eq!(Message::parse(&bytes, Transport::Udp), Err(Error::Fragment));
    assert_eq!(Message::parse(&bytes, Transport::Tcp), parse(&[]));
}

#[test]
fn a_stream_is_cut_into_messages_up_to_the_limit() {
    let longest = datagram(&[4, 4, 0, 9].repeat((MAX_MESSAGE_BYTES - 12) / 4));
    let stream = [&longest[..], &datagram(&[])].concat();
    assert!((0..longest.len()).all(|len| bfcp::frame(&stream[..len]) == Ok(None)));
    assert_eq!(bfcp::frame(&stream), Ok(Some(&longest[..])));

    let mut message = Message::parse(&longest, Transport::Tcp).unwrap();
    message.attributes.push(Attribute::FloorId(9));
    assert_eq!(message.to_bytes(), Err(Error::TooLong));
    message.attributes =
        vec![Attribute::Text { kind: AttributeType::USER_URI, text: vec![0; 254] }];
    assert_eq!(message.to_bytes(), Err(Error::TooLong));
    assert_eq!(bfcp::frame(&[0x20, 1, 4, 0]), Err(Error::TooLong));
}

#[test]
fn the_m_line_is_read_as_devices_write_it_and_written_without_a_direction() {
    let read = media(
        "udp/bfcp *\na=sendrecv\na=floorctrl:C-S\na=confid: 9\na=userid:70000\na=userid:8\n\
         a=floorid:1 m-stream:A 4\na=floorid:x mstrm:5\na=floorid:2\na=bfcpver:2,1\na=connection:new",
    );
    let control = &read.floor_control;
    assert_eq!(read.bfcp_transport(), Some(Transport::Udp));
    assert_eq!(control.roles, [FloorRole::Client, FloorRole::Server]);
    assert_eq!(control.floors, [Floor::new(1, ["A", "4"]), Floor::new(2, [])]);
    assert_eq!(control.connection, Some(Connection::New));
    assert_eq!(
        read.to_string().replace("\r\n", ", "),
        "m=application 5 udp/bfcp *, a=connection:new, a=floorctrl:c-only s-only, a=confid:9, \
         a=userid:8, a=floorid:1 mstrm:A 4, a=floorid:2, a=bfcpver:2 1, "
    );
    let secure = media("TCP/TLS/BFCP *");
    assert!(secure.is_bfcp() && secure.bfcp_transport().is_none());
}

proptest! {
    #![proptest_config(support::repeatable(3000))]

    #[test]
    fn whatever_bfcp_parses_is_written_back_with_the_same_meaning(
        words in prop::collection::vec((0..44u8, prop_oneof![Just(4u8), 0..17u8], any::<[u8; 2]>()), 0..8),
    ) {
        let payload = Vec::from_iter(words.into_iter().flat_map(|(kind, len, [a, b])| [kind, len, a, b]));
        if let Ok(message) = parse(&payload) {
            prop_assert_eq!(Message::parse(&message.to_bytes().unwrap(), Transport::Udp), Ok(message));
        }
    }
}
