//! One RTP port of a scripted phone.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use trestle_wire::rtp;
use trestle_wire::sdp::{Description, Host};

use crate::support::{Renumbered, eventually, l1t3};

/// 20 ms of a loud square wave in G.711 µ-law.
pub(super) const TONE: [u8; 160] = {
    let (mut samples, mut at) = ([0x20; 160], 0);
    while at < 160 {
        samples[at] |= (at as u8 & 4) << 5;
        at += 1;
    }
    samples
};

pub(super) struct Stream {
    socket: UdpSocket,
    pub(super) remote: SocketAddr,
    number: u16,
    frames: Vec<Vec<Vec<u8>>>,
    numbers: Option<Renumbered>,
}

impl Stream {
    pub(super) fn new() -> Self {
        Self::at("127.0.0.1")
    }

    pub(super) fn at(host: &str) -> Self {
        let socket =
            trestle::socket::bind((host.parse::<std::net::IpAddr>().unwrap(), 0).into()).unwrap();
        Self {
            remote: socket.local_addr().unwrap(),
            socket,
            number: 0,
            frames: Vec::new(),
            numbers: None,
        }
    }

    pub(super) fn port(&self) -> u16 {
        self.socket.local_addr().unwrap().port()
    }

    pub(super) fn audio(&self) -> String {
        format!(
            "m=audio {} RTP/AVP 0 101\r\na=rtpmap:101 telephone-event/8000\r\na=rtcp-mux\r\n",
            self.port()
        )
    }

    /// VP8 under `payload_type`, and these attributes.
    pub(super) fn video(&self, payload_type: u8, attributes: &str) -> String {
        let more =
            String::from_iter(attributes.split_terminator(", ").map(|it| format!("a={it}\r\n")));
        format!(
            "m=video {} RTP/AVP {payload_type}\r\na=rtpmap:{payload_type} VP8/90000\r\na=rtcp-mux\r\n{more}",
            self.port()
        )
    }

    /// Sends to an m-line of the bridge's from now on.
    pub(super) fn aim(&mut self, description: &Description, line: usize) {
        let media = &description.media[line];
        let Some(Host::Ip(ip)) = media.address else { panic!("no address in {description}") };
        self.remote = (ip, media.port).into();
    }

    fn send(&mut self, second_byte: u8, timestamp: u32, payload: &[u8]) {
        self.number += 1;
        let ssrc = u32::from(self.port()).to_be_bytes();
        let packet = [
            &[0x80, second_byte][..],
            &self.number.to_be_bytes(),
            &timestamp.to_be_bytes(),
            &ssrc,
            payload,
        ];
        self.socket.send_to(&packet.concat(), self.remote).unwrap();
    }

    pub(super) fn speak(&mut self) {
        self.send(0, u32::from(self.number) * 160, &TONE);
    }

    /// As RFC 4733 has it, with the end sent three times.
    pub(super) fn press(&mut self, keys: &str) {
        for key in keys.chars() {
            let (event, timestamp) =
                ("0123456789*#".find(key).unwrap() as u8, u32::from(self.number) * 160);
            self.send(0x80 | 101, timestamp, &[event, 10, 0, 160]);
            (0..3).for_each(|_| self.send(101, timestamp, &[event, 0x8A, 3, 32]));
            std::thread::sleep(Duration::from_millis(80));
        }
    }

    /// Sends frame `index` of a capture, in which the first is a key frame.
    pub(super) fn show(&mut self, payload_type: u8, index: usize) {
        if self.frames.is_empty() {
            self.frames = l1t3();
        }
        let numbers = self.numbers.get_or_insert_with(|| Renumbered::after(&self.frames[0][0]));
        for mut packet in numbers.next(&self.frames[index]) {
            packet[1] = packet[1] & 0x80 | payload_type;
            self.socket.send_to(&packet, self.remote).unwrap();
        }
    }

    /// The RTP and RTCP that come from the bridge's port within this time.
    pub(super) fn datagrams(&self, within: Duration) -> Vec<Vec<u8>> {
        let (deadline, mut buffer, mut all) = (Instant::now() + within, [0; 2000], Vec::new());
        loop {
            match self.socket.recv_from(&mut buffer) {
                Ok((length, from)) => {
                    all.extend((from == self.remote).then(|| buffer[..length].to_vec()))
                }
                Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(2)),
                Err(_) => return all,
            }
        }
    }

    pub(super) fn packets(&self, milliseconds: u64) -> Vec<Vec<u8>> {
        self.datagrams(Duration::from_millis(milliseconds))
            .into_iter()
            .filter(|it| !rtp::is_rtcp(it))
            .collect()
    }

    /// Waits until it is sent what `speaker` says. Returns that packet.
    #[track_caller]
    pub(super) fn hears(&self, speaker: &mut Self) -> Vec<u8> {
        eventually("the voice is heard", || {
            speaker.speak();
            self.packets(0).into_iter().find(|packet| packet.ends_with(&TONE))
        })
    }

    /// Whether it is sent any of half a second of that.
    pub(super) fn ever_hears(&self, speaker: &mut Self) -> bool {
        self.packets(100);
        (0..25).any(|_| {
            speaker.speak();
            self.packets(20).iter().any(|packet| packet.ends_with(&TONE))
        })
    }

    /// Waits until it is sent the video of `sender`. Returns the payload type that that comes with.
    #[track_caller]
    pub(super) fn sees(&self, sender: &mut Self, payload_type: u8) -> u8 {
        let mut frames = (0..8).cycle();
        self.packets(0);
        eventually("the picture is seen", || {
            sender.show(payload_type, frames.next().unwrap());
            self.packets(15)
                .into_iter()
                .find(|packet| packet.len() > 200)
                .map(|packet| packet[1] & 0x7F)
        })
    }
}
