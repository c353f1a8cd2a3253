//! A plain RTP peer with one m-line, on real sockets.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use trestle_endpoint::assembler::{Assembler, Frame};
use trestle_endpoint::capture;
use trestle_wire::rtcp::{self, Feedback, Packet};
use trestle_wire::sdp::{Description, Host};
use trestle_wire::{Ssrc, rtp};

use super::{Bridge, PATIENCE};

/// The packets of each frame of Chromium's stream with three layers.
pub(crate) fn l1t3() -> Vec<Vec<Vec<u8>>> {
    let datagrams = capture::read(include_bytes!("../data/chromium-l1t3.pcap")).unwrap();
    let (_, packets) = capture::streams(&datagrams, 96).remove(0);
    let frames = packets.split_inclusive(|packet| packet.bytes[1] & 0x80 != 0);
    frames.map(|frame| frame.iter().map(|packet| packet.bytes.clone()).collect()).collect()
}

/// The VP8 data of a frame's packets.
pub(crate) fn data_of(packets: &[Vec<u8>]) -> Vec<u8> {
    let mut assembler = Assembler::keeping_data();
    packets.iter().for_each(|packet| assembler.push(packet));
    assembler.frames.remove(0).data
}

/// Numbers packets on from a given one, so that a capture can be played again and again.
pub(crate) struct Renumbered(u16);

impl Renumbered {
    pub(crate) fn after(packet: &[u8]) -> Self {
        Self(u16::from_be_bytes([packet[2], packet[3]]))
    }

    pub(crate) fn next(&mut self, frame: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let renumber = |packet: &Vec<u8>| {
            self.0 = self.0.wrapping_add(1);
            [&packet[..2], &self.0.to_be_bytes(), &packet[4..]].concat()
        };
        frame.iter().map(renumber).collect()
    }
}

pub(crate) fn offer(host: IpAddr, media: &str) -> String {
    format!("v=0\r\no=- 1 1 {0}\r\ns=-\r\nc={0}\r\nt=0 0\r\n{media}", Host::Ip(host))
}

/// A VP8 m-line with these attributes.
pub(crate) fn video(port: u16, attributes: &str) -> String {
    let attributes: String =
        attributes.split(", ").map(|attribute| format!("a={attribute}\r\n")).collect();
    let profile = if attributes.contains("crypto") { "SAVPF" } else { "AVPF" };
    format!("m=video {port} RTP/{profile} 96\r\na=rtpmap:96 VP8/90000\r\n{attributes}")
}

pub(crate) struct Peer {
    pub(crate) rtp: UdpSocket,
    /// The same socket as `rtp` under rtcp-mux.
    pub(crate) rtcp: UdpSocket,
    /// The leg's path in the API.
    pub(crate) path: String,
    pub(crate) offer: String,
    pub(crate) answer: Description,
    assembler: Assembler,
}

impl Peer {
    pub(crate) fn socket(host: IpAddr) -> UdpSocket {
        let socket = trestle::socket::bind((host, 0).into()).unwrap();
        socket.set_nonblocking(false).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    pub(crate) fn join(bridge: &Bridge, attributes: &str) -> Self {
        Self::join_from(bridge, "127.0.0.1", "", attributes)
    }

    pub(crate) fn join_from(bridge: &Bridge, host: &str, query: &str, attributes: &str) -> Self {
        let host = host.parse().unwrap();
        let rtp = Self::socket(host);
        let rtcp = if attributes.contains("rtcp-mux") {
            rtp.try_clone().unwrap()
        } else {
            Self::socket(host)
        };
        let [rtp_port, rtcp_port] = [&rtp, &rtcp].map(|socket| socket.local_addr().unwrap().port());
        let offer = offer(host, &video(rtp_port, &format!("rtcp:{rtcp_port}, {attributes}")));
        let reply =
            bridge.sdp("POST", &format!("/v1/conferences/a/legs{query}"), &offer).expect(201);
        let (path, answer) = (reply.header("location").to_owned(), reply.text.parse().unwrap());
        Self { rtp, rtcp, path, offer, answer, assembler: Assembler::keeping_data() }
    }

    pub(crate) fn id(&self) -> &str {
        self.path.rsplit('/').next().unwrap()
    }

    /// The bridge's RTP address for this leg.
    pub(crate) fn remote(&self) -> SocketAddr {
        let media = &self.answer.media[0];
        let Some(Host::Ip(ip)) = media.address else { panic!("the answer has no address") };
        (ip, media.port).into()
    }

    pub(crate) fn remote_rtcp(&self) -> SocketAddr {
        (self.remote().ip(), self.remote().port() + u16::from(!self.answer.media[0].rtcp_mux))
            .into()
    }

    pub(crate) fn send(&self, packets: &[Vec<u8>]) {
        packets.iter().for_each(|packet| _ = self.rtp.send_to(packet, self.remote()).unwrap());
    }

    pub(crate) fn send_rtcp(&self, packet: Packet) {
        let mut datagram = Vec::new();
        packet.write(&mut datagram);
        self.rtcp.send_to(&datagram, self.remote_rtcp()).unwrap();
    }

    /// Sends feedback about the slot.
    pub(crate) fn tell(&self, message: impl FnOnce(Ssrc) -> Feedback) {
        self.send_rtcp(Packet::Feedback {
            sender: Ssrc(1),
            message: message(self.answer.media[0].ssrcs[0].0),
        });
    }

    fn receive(socket: &UdpSocket, expected: SocketAddr) -> Vec<u8> {
        let mut buffer = vec![0; 65_536];
        // Anything else is for a leg of another test, whose peer had this port before.
        super::eventually("a packet comes from the answer's port", || {
            let (len, from) = socket.recv_from(&mut buffer).ok()?;
            (from == expected).then(|| buffer[..len].to_vec())
        })
    }

    /// Waits for the next whole frame.
    pub(crate) fn frame(&mut self) -> Frame {
        while self.assembler.frames.is_empty() {
            let datagram = Self::receive(&self.rtp, self.remote());
            if !rtp::is_rtcp(&datagram) {
                self.assembler.push(&datagram);
            }
        }
        assert_eq!(self.assembler.faults, []);
        self.assembler.frames.remove(0)
    }

    /// The whole frames that have come, once no packet has for a while.
    pub(crate) fn frames_so_far(&mut self) -> Vec<Frame> {
        let mut buffer = vec![0; 65_536];
        self.rtp.set_read_timeout(Some(std::time::Duration::from_millis(200))).unwrap();
        while let Ok(len) = self.rtp.recv(&mut buffer) {
            self.assembler.push(&buffer[..len]);
        }
        self.rtp.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(self.assembler.faults, []);
        std::mem::take(&mut self.assembler.frames)
    }

    /// Waits for an RTCP packet that `pick` takes.
    pub(crate) fn await_rtcp<T>(&self, pick: impl Fn(Packet) -> Option<T>) -> T {
        super::eventually("the RTCP packet comes", || {
            let datagram = std::iter::repeat_with(|| Self::receive(&self.rtcp, self.remote_rtcp()))
                .find(|d| rtp::is_rtcp(d))?;
            let mut picked = None;
            rtcp::parse(&datagram, |packet| picked = picked.take().or(pick(packet.unwrap())));
            picked
        })
    }

    pub(crate) fn await_feedback(&self) -> Feedback {
        self.await_rtcp(|packet| {
            if let Packet::Feedback { message, .. } = packet { Some(message) } else { None }
        })
    }
}
