//! What cannot be brought about from outside.

use std::net::UdpSocket;
use std::time::Duration;

use clap::Parser;
use trestle_conference::negotiate::Rights;

use super::{Applicant, Bridge, Error, OfferText};
use crate::config::{Config, Location, Options};

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    options: Options,
}

/// A leg of one audio stream on a socket of its own, which is connected to the bridge's port.
async fn join(bridge: &Bridge, conference: &str) -> (String, UdpSocket) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let port = socket.local_addr().unwrap().port();
    let text = format!("v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/AVP 0\na=rtcp-mux\n");
    let offer = OfferText { description: text.parse().unwrap(), text };
    let applicant = Applicant {
        name: None,
        rights: Rights::ALL,
        latch: false,
        proof: None,
        all_or_nothing: false,
    };
    let (id, answer) = bridge.join(conference, &offer, applicant).await.unwrap();
    socket.connect(("127.0.0.1", answer.media[0].port)).unwrap();
    (id, socket)
}

#[tokio::test]
async fn a_panic_ends_its_conference_on_every_worker_and_no_other() {
    let state = tempfile::tempdir().unwrap();
    let line = format!(
        "serve --media 127.0.0.1:0 --rtp-ports 11900-11939 --workers 2 --spread-after 1 --state-dir {}",
        state.path().display()
    );
    let Arguments { location, options } = Arguments::parse_from(line.split(' '));
    let bridge =
        Bridge::start(&Config::load(location, options).unwrap(), String::new()).await.unwrap();
    let mut legs = Vec::new();
    for id in ["faulty", "sound"] {
        bridge.create_conference(id.into(), |_| {}).await.unwrap();
        legs.push([join(&bridge, id).await, join(&bridge, id).await]);
    }
    let (mut events, free) = (bridge.listen_as_admin(), bridge.metrics.free_ports.get());

    let result = bridge.change_leg("faulty", &legs[0][0].0, |_, _, _| panic!("on purpose")).await;
    assert!(matches!(result, Err(Error::NoLeg(_))));
    let mut faults = 0;
    loop {
        let event = events.recv().await.unwrap();
        faults += usize::from(event.json.contains(r#""reason":"error","conference":"faulty""#));
        if event.kind == "ended" {
            break;
        }
    }
    assert_eq!((faults, bridge.metrics.conference_failures.get()), (2, 1));
    assert_eq!((bridge.metrics.legs.get(), bridge.metrics.free_ports.get()), (2, free + 2));
    bridge.store.commit([]).await.unwrap();
    let stored = crate::store::inspect(state.path()).unwrap().unwrap();
    assert_eq!(Vec::from_iter(stored.conferences.keys()), ["sound"]);

    let packet = [&[0x80, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7][..], &[0x55; 160]].concat();
    legs[1][0].1.send(&packet).unwrap();
    let mut buffer = [0; 1500];
    while !{
        legs[1][1].1.recv(&mut buffer).map(|len| buffer[..len].ends_with(&packet[12..])).unwrap()
    } {}
    bridge.create_conference("faulty".into(), |_| {}).await.unwrap();
}
