//! Slides between rooms. `crates/sip/tests/floor` has BFCP itself, against libre and tshark.

use std::net::UdpSocket;
use std::time::Duration;

use super::*;

const GRANTED: u8 = 3;
const RELEASED: u8 = 6;
const REVOKED: u8 = 7;
const FLOOR_REQUEST_STATUS: u8 = 4;
const FLOOR_STATUS: u8 = 8;

struct Room {
    _phone: Phone,
    slides: Stream,
    control: UdpSocket,
    /// The conference id and the user id, as they stand in a header.
    ids: ([u8; 4], [u8; 2]),
    transaction: u8,
}

impl Room {
    fn call(bridge: &Bridge, host: &str) -> Self {
        let (mut phone, mut slides, control) =
            (Phone::udp(bridge), Stream::new(), UdpSocket::bind((host, 0)).unwrap());
        let floor = format!(
            "m=application {} UDP/BFCP *\r\na=floorctrl:c-s\r\na=bfcpver:2\r\n",
            control.local_addr().unwrap().port()
        );
        let lines = [
            Stream::new().video(96, "content:main"),
            floor,
            slides.video(96, "content:slides, label:3, rtcp-fb:* ccm fir"),
        ];
        let answer = phone.call("a", &sdp(&lines.concat()));
        let terms = &answer.media[1].floor_control;
        assert_eq!(answer.media[1].floor_labels, ["3"]);
        slides.aim(&answer, 2);
        control.connect(("127.0.0.1", answer.media[1].port)).unwrap();
        control.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        let ids =
            (terms.conference_id.unwrap().to_be_bytes(), terms.user_id.unwrap().to_be_bytes());
        Self { _phone: phone, slides, control, ids, transaction: 0 }
    }

    /// A FloorRequest (1) has the floor's id, and a FloorRelease (2) the request's.
    fn send(&mut self, primitive: u8, id: [u8; 2]) {
        self.transaction += 1;
        let head = [&[0x40, primitive, 0, 1][..], &self.ids.0, &[0, self.transaction], &self.ids.1]
            .concat();
        self.control.send(&[&head[..], &[(primitive + 1) << 1 | 1, 4], &id].concat()).unwrap();
    }

    /// Acknowledges what comes, until a message has this status. Returns the id of its request.
    #[track_caller]
    fn await_status(&self, primitive: u8, status: u8) -> [u8; 2] {
        eventually("the floor's status comes", || {
            let mut buffer = [0; 1000];
            let length = self.control.recv(&mut buffer).ok()?;
            let message = &buffer[..length];
            if message[0] & 0x10 == 0 {
                let ack = if message[1] == FLOOR_STATUS { 15 } else { 14 };
                self.control.send(&[&[0x50, ack, 0, 0], &message[4..12]].concat()).unwrap();
            }
            let attribute = |kind: u8| message[12..].chunks(4).find(|word| word[0] >> 1 == kind);
            let (request, stated) = (attribute(15)?, attribute(5)?);
            (message[1] == primitive && stated[2] == status).then(|| [request[2], request[3]])
        })
    }

    fn present(&mut self) -> [u8; 2] {
        self.send(1, [0, 1]);
        self.await_status(FLOOR_REQUEST_STATUS, GRANTED)
    }
}

#[test]
fn the_newest_presenter_has_the_floor_and_keeps_it_through_a_restart() {
    let mut bridge = bridge(&[]);
    let (mut first, mut second) =
        (Room::call(&bridge, "127.0.0.1"), Room::call(&bridge, "127.0.0.1"));
    legs(&bridge, 2);
    first.present();
    second.slides.sees(&mut first.slides, 96);
    second.await_status(FLOOR_STATUS, GRANTED);

    let request = second.present();
    first.slides.sees(&mut second.slides, 96);
    first.await_status(FLOOR_REQUEST_STATUS, REVOKED);
    let is_muted =
        |bridge: &Bridge, room: usize| legs(bridge, 2)[room]["sources"][1]["muted"] == true;
    eventually("its slides are gone", || is_muted(&bridge, 0).then_some(()));

    bridge.kill();
    bridge.start_again();
    first.slides.sees(&mut second.slides, 96);
    second.send(2, request);
    second.await_status(FLOOR_REQUEST_STATUS, RELEASED);
    first.await_status(FLOOR_STATUS, RELEASED);
    assert!(is_muted(&bridge, 1));
}

#[test]
fn floor_control_from_another_host_is_not_taken() {
    let bridge = bridge(&[]);
    let mut room = Room::call(&bridge, "127.0.0.9");
    legs(&bridge, 1);
    room.send(1, [0, 1]);
    room.control.set_read_timeout(Some(Duration::from_millis(700))).unwrap();
    assert!(room.control.recv(&mut [0; 100]).is_err());
}
