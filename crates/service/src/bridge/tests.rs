//! What cannot be brought about from outside.

use std::net::UdpSocket;
use std::time::Duration;

use super::Bridge;
use crate::config::Config;
use crate::error::Error;
use crate::negotiation::Offer;
use crate::roster::Applicant;

fn free_port_pairs(bridge: &Bridge) -> u32 {
    let metrics = bridge.render_metrics();
    let value = metrics.lines().find_map(|line| line.strip_prefix("trestle_rtp_port_pairs_free "));
    value.unwrap().parse().unwrap()
}

/// A leg of one audio stream on a socket of its own, which is connected to the bridge's port.
async fn join(bridge: &Bridge, conference: &str) -> (String, UdpSocket) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let port = socket.local_addr().unwrap().port();
    let text = format!("v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/AVP 0\na=rtcp-mux\n");
    let (offer, applicant) =
        (Offer::new(text.parse().unwrap(), text), Applicant::admin(None, false));
    let (id, answer) = bridge.join(conference, &offer, applicant).await.unwrap();
    socket.connect(("127.0.0.1", answer.media[0].port)).unwrap();
    (id, socket)
}

#[tokio::test]
async fn a_panic_ends_its_conference_on_every_worker_and_no_other() {
    let state = tempfile::tempdir().unwrap();
    let mut config = Config::new(state.path().into());
    config.media = "127.0.0.1:0".parse().unwrap();
    config.rtp_ports = "11900-11939".parse().unwrap();
    (config.workers, config.limits.spread_after) = (2, 1);
    let bridge = Bridge::start(&config, String::new()).await.unwrap();
    let mut legs = Vec::new();
    for id in ["faulty", "sound"] {
        bridge.create_conference(id.into(), |_| {}).await.unwrap();
        legs.push([join(&bridge, id).await, join(&bridge, id).await]);
    }
    let (mut events, free) = (bridge.listen_as_admin(), free_port_pairs(&bridge));

    let result = bridge.change_leg("faulty", &legs[0][0].0, |_, _, _| panic!("on purpose")).await;
    assert!(matches!(result, Err(Error::NoLeg(_))));
    let mut faults = 0;
    loop {
        let event = events.recv().await.unwrap();
        faults += usize::from(
            [r#""reason":"error""#, r#""conference":"faulty""#]
                .iter()
                .all(|part| event.json.contains(part)),
        );
        if event.kind == "ended" {
            break;
        }
    }
    assert_eq!((faults, bridge.metrics.conference_failures.get()), (2, 1));
    assert_eq!((bridge.leg_count(), free_port_pairs(&bridge)), (2, free + 2));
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
