//! The driver on loopback. 127.0.0.2 stands for another host.

use std::net::{IpAddr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};

use crate::support::*;

const DEVICE: &str = "127.0.0.1:0";
const STRANGER: &str = "127.0.0.2:0";
const TAKEN: &str = "FLOOR_STATUS GRANTED to 8";

fn device_only() -> Vec<IpAddr> {
    vec![[127, 0, 0, 1].into()]
}

fn bytes(primitive: Primitive, id: u16) -> Vec<u8> {
    message(primitive, id, &[FLOOR]).to_bytes().unwrap()
}

fn udp_terms(device: &UdpSocket) -> Terms {
    let address = device.local_addr().unwrap();
    terms(&format!("{} UDP/BFCP *, c=IN IP4 {}", address.port(), address.ip()))
}

fn start_udp(terms: Terms, hosts: Vec<IpAddr>) -> (Floor, SocketAddr) {
    let socket = std::net::UdpSocket::bind(DEVICE).unwrap();
    let address = socket.local_addr().unwrap();
    (Floor::start(terms, Socket::Udp(socket), hosts).unwrap(), address)
}

fn start_tcp() -> (Floor, SocketAddr) {
    let listener = std::net::TcpListener::bind(DEVICE).unwrap();
    let address = listener.local_addr().unwrap();
    (Floor::start(terms("9 TCP/BFCP *"), Socket::Tcp(listener), device_only()).unwrap(), address)
}

async fn bind(address: &str) -> UdpSocket {
    UdpSocket::bind(address).await.unwrap()
}

/// Passes over anything else, such as a retransmission.
async fn expect(socket: &UdpSocket, wanted: &str) {
    let mut buffer = [0; 200];
    let next = async {
        loop {
            let len = socket.recv(&mut buffer).await.unwrap();
            if describe(&Message::parse(&buffer[..len], Transport::Udp).unwrap()) == wanted {
                break;
            }
        }
    };
    soon(next).await;
}

fn has_nothing(socket: UdpSocket) -> bool {
    socket.into_std().unwrap().recv(&mut [0; 200]).is_err()
}

/// `None` once the connection is closed.
async fn read(stream: &mut TcpStream) -> Option<String> {
    let mut bytes = Vec::new();
    while trestle_wire::bfcp::frame(&bytes).unwrap().is_none() {
        bytes.push(soon(stream.read_u8()).await.ok()?);
    }
    Some(describe(&Message::parse(&bytes, Transport::Tcp).unwrap()))
}

#[tokio::test]
async fn udp_latches_to_the_first_valid_message_of_an_allowed_host() {
    let [signalled, wrong, behind_nat] =
        [bind(DEVICE).await, bind(DEVICE).await, bind(DEVICE).await];
    let stranger = bind(STRANGER).await;
    let (floor, bridge) = start_udp(udp_terms(&signalled), device_only());
    let mut other_conference = bytes(Primitive::FLOOR_REQUEST, 1);
    other_conference[4] = 1;
    let keep_alive = [&[0, 0x11, 0, 0, 0x21, 0x12, 0xA4, 0x42][..], &[0; 12]].concat();
    stranger.send_to(&bytes(Primitive::FLOOR_REQUEST, 1), bridge).await.unwrap();
    wrong.send_to(&other_conference, bridge).await.unwrap();
    behind_nat.send_to(&keep_alive, bridge).await.unwrap();
    behind_nat.send_to(&bytes(Primitive::HELLO, 1), bridge).await.unwrap();
    expect(&behind_nat, "HELLO_ACK").await;
    floor.set_others_presenting(true);
    expect(&behind_nat, TAKEN).await;
    assert_eq!([floor.take_drops(), floor.take_drops()], [2, 0]);
    assert!([signalled, wrong, stranger].into_iter().all(has_nothing));
}

#[tokio::test]
async fn with_any_host_allowed_the_latch_follows_a_new_port_but_no_new_host() {
    let [first, second, stranger] =
        [bind(STRANGER).await, bind(STRANGER).await, bind(DEVICE).await];
    let (floor, bridge) = start_udp(udp_terms(&stranger), Vec::new());
    first.send_to(&bytes(Primitive::HELLO, 1), bridge).await.unwrap();
    expect(&first, "HELLO_ACK").await;
    stranger.send_to(&bytes(Primitive::HELLO, 2), bridge).await.unwrap();
    second.send_to(&bytes(Primitive::HELLO, 3), bridge).await.unwrap();
    expect(&second, "HELLO_ACK").await;
    assert!(floor.take_drops() == 1 && has_nothing(stranger));
}

#[tokio::test]
async fn nothing_goes_to_a_signalled_host_that_is_not_allowed() {
    let stranger = bind(STRANGER).await;
    let (floor, _) = start_udp(udp_terms(&stranger), device_only());
    let mut presents = floor.device_presents();
    floor.set_others_presenting(true);
    drop(floor);
    soon(presents.changed()).await.unwrap_err();
    assert!(has_nothing(stranger));
}

#[tokio::test]
async fn new_terms_keep_the_floor_and_follow_the_device() {
    let [device, moved] = [bind(DEVICE).await, bind(DEVICE).await];
    let (floor, bridge) = start_udp(udp_terms(&device), device_only());
    device.send_to(&bytes(Primitive::FLOOR_REQUEST, 1), bridge).await.unwrap();
    until_presenting(&floor, true).await;
    assert!(floor.update(terms("9 TCP/BFCP *"), device_only()).is_err());
    floor.update(udp_terms(&device), device_only()).unwrap();
    floor.update(udp_terms(&moved), device_only()).unwrap();
    expect(&moved, "FLOOR_REQUEST_STATUS GRANTED").await;
    assert!(*floor.device_presents().borrow());
}

#[tokio::test]
async fn a_quick_stop_and_start_takes_the_floor_for_the_newer_presenter() {
    let (floor, bridge) = start_tcp();
    floor.set_others_presenting(true);
    let mut device = TcpStream::connect(bridge).await.unwrap();
    device.write_all(&bytes(Primitive::FLOOR_REQUEST, 1)).await.unwrap();
    until_presenting(&floor, true).await;
    floor.set_others_presenting(false);
    floor.set_others_presenting(true);
    until_presenting(&floor, false).await;
}

#[tokio::test]
async fn a_dropped_floor_says_goodbye_and_a_suspended_one_does_not() {
    for suspends in [false, true] {
        let device = bind(DEVICE).await;
        let (floor, _) = start_udp(udp_terms(&device), device_only());
        let mut presents = floor.device_presents();
        if suspends {
            floor.suspend()
        } else {
            drop(floor)
        }
        soon(presents.changed()).await.unwrap_err();
        if suspends { assert!(has_nothing(device)) } else { expect(&device, "GOODBYE").await }
    }
}

#[tokio::test]
async fn tcp_is_framed_and_a_reconnection_replaces_the_one_connection() {
    let (floor, bridge) = start_tcp();
    let mut first = TcpStream::connect(bridge).await.unwrap();
    let both = [bytes(Primitive::HELLO, 1), bytes(Primitive::FLOOR_REQUEST, 2)].concat();
    first.write_all(&both[..19]).await.unwrap();
    assert_eq!(read(&mut first).await.unwrap(), "HELLO_ACK");
    first.write_all(&both[19..]).await.unwrap();
    until_presenting(&floor, true).await;

    let stranger = TcpSocket::new_v4().unwrap();
    stranger.bind(STRANGER.parse().unwrap()).unwrap();
    assert_eq!(read(&mut stranger.connect(bridge).await.unwrap()).await, None);
    assert_eq!(floor.take_drops(), 1);

    let mut second = TcpStream::connect(bridge).await.unwrap();
    assert_eq!(read(&mut second).await.unwrap(), "FLOOR_REQUEST_STATUS GRANTED");
    while read(&mut first).await.is_some() {}
    floor.update(terms("9 TCP/BFCP *"), device_only()).unwrap();
    floor.set_others_presenting(true);
    assert_eq!(read(&mut second).await.unwrap(), "FLOOR_REQUEST_STATUS REVOKED");
    assert_eq!(read(&mut second).await.unwrap(), TAKEN);
    drop(floor);
    assert_eq!(read(&mut second).await, None);
}

#[tokio::test]
async fn tcp_is_closed_on_what_cannot_be_parsed() {
    let (floor, bridge) = start_tcp();
    let mut cut_short = bytes(Primitive::HELLO, 1);
    cut_short[13] = 9;
    let too_long = vec![0x20, 11, 0xFF, 0xFF];
    for (faulty, reply) in [(cut_short, Some("ERROR UNABLE_TO_PARSE_MESSAGE")), (too_long, None)] {
        let mut device = TcpStream::connect(bridge).await.unwrap();
        device.write_all(&faulty).await.unwrap();
        assert_eq!(read(&mut device).await.as_deref(), reply);
        assert_eq!((read(&mut device).await, floor.take_drops()), (None, 1));
    }
}

#[tokio::test]
async fn the_active_side_connects_again() {
    let device = TcpListener::bind(DEVICE).await.unwrap();
    let port = device.local_addr().unwrap().port();
    let terms = terms(&format!("{port} TCP/BFCP *, a=setup:passive, {SERVES}"));
    let _floor = Floor::start(terms, Socket::Outgoing, device_only()).unwrap();
    for _ in 0..2 {
        let (mut stream, _) = soon(device.accept()).await.unwrap();
        assert_eq!(read(&mut stream).await.unwrap(), "HELLO");
    }
}
