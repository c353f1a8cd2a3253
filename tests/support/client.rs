//! A WebRTC client on str0m, whose ICE agent, SDP, RTP and SRTP are not the bridge's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use str0m::change::SdpAnswer;
use str0m::media::{Direction, Frequency, MediaKind, MediaTime, Mid};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Event, Input, Output, Rtc};
use trestle_transport::framing;
use trestle_wire::sdp::Description;

use super::{Bridge, PATIENCE, Peer, Reply};

/// How its datagrams really travel. str0m is not told when that changes, as with a NAT.
pub(crate) enum Way {
    Udp(UdpSocket),
    Tcp(TcpStream, Vec<u8>),
}

pub(crate) struct Client {
    pub(crate) rtc: Rtc,
    pub(crate) way: Way,
    pub(crate) offer: String,
    pub(crate) token: String,
    /// The leg's path, on the port where it was made.
    pub(crate) path: String,
    pub(crate) remote: SocketAddr,
    /// The VP8 frames that have come.
    pub(crate) frames: Vec<Vec<u8>>,
    pub(crate) key_frame_requests: usize,
    pub(crate) closed: bool,
    /// The last RTP datagram that it sent.
    pub(crate) last_media: Vec<u8>,
    /// Loses every n-th RTP datagram, each way.
    pub(crate) lose_every: usize,
    media_seen: usize,
    local: SocketAddr,
    mid: Mid,
    pending: Option<str0m::change::SdpPendingOffer>,
    frames_sent: u64,
}

impl Client {
    /// A client with one video m-line, which has made its offer.
    pub(crate) fn new(host: &str, direction: Direction) -> Self {
        Self::configured(host, direction, Rtc::builder())
    }

    pub(crate) fn configured(host: &str, direction: Direction, config: str0m::RtcConfig) -> Self {
        let socket = Peer::socket(host.parse().unwrap());
        let local = socket.local_addr().unwrap();
        let mut rtc = config.clear_codecs().enable_vp8(true).build(Instant::now());
        rtc.add_local_candidate(Candidate::host(local, "udp").unwrap());
        let mut changes = rtc.sdp_api();
        let mid = changes.add_media(MediaKind::Video, direction, None, None, None);
        let (offer, pending) = changes.apply().unwrap();
        Self {
            rtc,
            way: Way::Udp(socket),
            offer: offer.to_sdp_string(),
            token: String::new(),
            path: String::new(),
            remote: local,
            frames: Vec::new(),
            key_frame_requests: 0,
            closed: false,
            last_media: Vec::new(),
            lose_every: usize::MAX,
            media_seen: 0,
            local,
            mid,
            pending: Some(pending),
            frames_sent: 0,
        }
    }

    /// A client that is connected to conference `a` through `door`.
    pub(crate) fn connected(bridge: &Bridge, door: &str, direction: Direction) -> Self {
        let mut client = Self::new("127.0.0.1", direction);
        client.enter(bridge, door, &bridge.token(super::json!({}))).expect(201);
        client.connect();
        client
    }

    /// Posts its offer, and takes the answer if there is one.
    pub(crate) fn enter(&mut self, bridge: &Bridge, door: &str, token: &str) -> Reply {
        (self.token, self.path) = (token.to_owned(), format!("/{door}/a"));
        let reply =
            self.request(bridge, "POST", "", &[("content-type", "application/sdp")], &self.offer);
        if reply.status == 201 {
            self.path = reply.header("location").to_owned();
            self.take_answer(&reply.text);
        }
        reply
    }

    /// Only the candidate on its own host is kept, so that no check goes anywhere else.
    pub(crate) fn take_answer(&mut self, answer: &str) {
        let mut description: Description = answer.parse().unwrap();
        let own_version = |address: SocketAddr| {
            address.ip().is_loopback() && address.is_ipv4() == self.local.is_ipv4()
        };
        description.media[0]
            .candidates
            .retain(|candidate| !candidate.tcp && own_version(candidate.address));
        self.remote = description.media[0].candidates[0].address;
        let kept = format!("a=candidate:{}", description.media[0].candidates[0]);
        let lines = answer
            .split_inclusive('\n')
            .filter(|line| !line.starts_with("a=candidate") || line.trim() == kept);
        let answer = SdpAnswer::from_sdp_string(&lines.collect::<String>()).unwrap();
        self.rtc.sdp_api().accept_answer(self.pending.take().unwrap(), answer).unwrap();
    }

    /// Makes a new offer, with new ICE credentials.
    pub(crate) fn restart_ice(&mut self) {
        let mut changes = self.rtc.sdp_api();
        changes.ice_restart(true);
        let (offer, pending) = changes.apply().unwrap();
        (self.offer, self.pending) = (offer.to_sdp_string(), Some(pending));
    }

    /// A request about its own leg.
    pub(crate) fn request(
        &self,
        bridge: &Bridge,
        method: &str,
        suffix: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Reply {
        let bearer = format!("Bearer {}", self.token);
        let headers = [headers, &[("authorization", &bearer)]].concat();
        bridge.request("http", method, &format!("{}{suffix}", self.path), &headers, body.as_bytes())
    }

    pub(crate) fn leg(&self) -> &str {
        self.path.rsplit('/').next().unwrap()
    }

    /// The leg's path in the admin API.
    pub(crate) fn admin_path(&self) -> String {
        format!("/v1/conferences/a/legs/{}", self.leg())
    }

    pub(crate) fn use_tcp(&mut self) {
        self.way = Way::Tcp(TcpStream::connect(self.remote).unwrap(), Vec::new());
    }

    pub(crate) fn connect(&mut self) {
        self.until("it is connected", |client| client.rtc.is_connected());
    }

    pub(crate) fn send(&mut self, frame: &[u8]) {
        self.frames_sent += 1;
        let (writer, time) = (
            self.rtc.writer(self.mid).unwrap(),
            MediaTime::new(self.frames_sent * 3000, Frequency::NINETY_KHZ),
        );
        let payload_type = writer.payload_params().next().unwrap().pt();
        writer.write(payload_type, Instant::now(), time, frame).unwrap();
        self.step();
    }

    #[track_caller]
    pub(crate) fn until(&mut self, what: &str, mut done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !done(self) {
            assert!(Instant::now() < deadline, "gave up waiting until {what}");
            self.step();
        }
    }

    /// Takes what comes within a moment, and sends what is due.
    pub(crate) fn step(&mut self) {
        self.drain();
        while let Some(datagram) = self.receive() {
            if !self.loses(&datagram) {
                let received =
                    Receive::new(Protocol::Udp, self.remote, self.local, &datagram).unwrap();
                self.rtc.handle_input(Input::Receive(Instant::now(), received)).unwrap();
                self.drain();
            }
        }
    }

    fn loses(&mut self, datagram: &[u8]) -> bool {
        let is_media = datagram[0] >= 128 && !trestle_wire::rtp::is_rtcp(datagram);
        self.media_seen += usize::from(is_media);
        is_media && self.media_seen.is_multiple_of(self.lose_every)
    }

    fn drain(&mut self) {
        let now = Instant::now();
        self.rtc.handle_input(Input::Timeout(now)).unwrap();
        loop {
            match self.rtc.poll_output().unwrap() {
                Output::Timeout(_) => return,
                Output::Transmit(transmit) if self.loses(&transmit.contents) => {}
                Output::Transmit(transmit) => self.transmit(&transmit.contents),
                Output::Event(Event::MediaData(frame)) => self.frames.push(frame.data.to_vec()),
                Output::Event(Event::KeyframeRequest(_)) => self.key_frame_requests += 1,
                Output::Event(Event::Closed) => self.closed = true,
                Output::Event(_) => {}
            }
        }
    }

    pub(crate) fn transmit(&mut self, datagram: &[u8]) {
        if datagram[0] >= 128 && !trestle_wire::rtp::is_rtcp(datagram) {
            self.last_media = datagram.to_vec();
        }
        match &mut self.way {
            Way::Udp(socket) => _ = socket.send_to(datagram, self.remote).unwrap(),
            Way::Tcp(stream, _) => {
                let mut framed = Vec::new();
                framing::append(&mut framed, |bytes| bytes.extend(datagram));
                // In two pieces, as TCP may deliver it.
                framed.chunks(framed.len() / 2 + 1).for_each(|piece| _ = stream.write_all(piece));
            }
        }
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        let (mut buffer, moment) = ([0; 2048], Some(Duration::from_millis(1)));
        match &mut self.way {
            Way::Udp(socket) => {
                socket.set_read_timeout(moment).unwrap();
                let (len, from) = socket.recv_from(&mut buffer).ok()?;
                // Anything else is for a leg of another test, whose peer had this port before.
                (from == self.remote).then(|| buffer[..len].to_vec())
            }
            Way::Tcp(stream, inbound) => {
                stream.set_read_timeout(moment).unwrap();
                while framing::split(inbound).is_none() {
                    let len = stream.read(&mut buffer).ok().filter(|len| *len > 0)?;
                    inbound.extend(&buffer[..len]);
                }
                let (packet, rest) = framing::split(inbound)
                    .map(|(packet, rest)| (packet.to_vec(), rest.to_vec()))?;
                *inbound = rest;
                Some(packet)
            }
        }
    }
}
