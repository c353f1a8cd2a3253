//! A SIP phone that does only what a test tells it, and shares no code with the bridge.

use std::collections::{HashSet, VecDeque};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use trestle_wire::sdp::Description;

use super::sip_address;
use crate::support::{Bridge, PATIENCE};

const POLL: Duration = Duration::from_millis(20);

#[derive(Debug, Clone)]
pub(super) struct Message(pub(super) String);

impl Message {
    pub(super) fn headers(&self, name: &str) -> Vec<&str> {
        let fields = self
            .0
            .lines()
            .skip(1)
            .take_while(|line| !line.is_empty())
            .filter_map(|it| it.split_once(':'));
        fields
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
            .collect()
    }

    pub(super) fn header(&self, name: &str) -> &str {
        self.headers(name).first().copied().unwrap_or_default()
    }

    /// The method, the URI or the status.
    pub(super) fn word(&self, index: usize) -> &str {
        self.0.split(' ').nth(index).unwrap()
    }

    pub(super) fn status(&self) -> u16 {
        self.word(1).parse().unwrap_or(0)
    }

    pub(super) fn body(&self) -> &str {
        self.0.split_once("\r\n\r\n").unwrap().1
    }

    pub(super) fn sdp(&self) -> Description {
        self.body().parse().unwrap()
    }

    #[track_caller]
    pub(super) fn expect(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{}", self.0);
        self
    }

    fn routes(&self) -> Vec<String> {
        self.headers("Record-Route").into_iter().map(str::to_owned).collect()
    }

    fn contact(&self) -> String {
        self.header("Contact").trim_matches(['<', '>']).to_owned()
    }
}

enum Wire {
    Udp(UdpSocket),
    Tcp(TcpStream, Vec<u8>),
}

pub(super) struct Phone {
    wire: Wire,
    bridge: SocketAddr,
    /// What it says that its address is.
    pub(super) sent_by: String,
    pub(super) from: String,
    pub(super) to: String,
    target: String,
    routes: Vec<String>,
    call_id: String,
    cseq: u32,
    inbox: VecDeque<Message>,
    seen: HashSet<String>,
}

impl Phone {
    fn new(wire: Wire, local: SocketAddr, bridge: SocketAddr) -> Self {
        let (inbox, seen, to, target, routes, call_id) = <_>::default();
        let from = "\"Room 1\" <sip:room@example.com>;tag=phone".into();
        Self {
            wire,
            bridge,
            sent_by: local.to_string(),
            from,
            to,
            target,
            routes,
            call_id,
            cseq: 0,
            inbox,
            seen,
        }
    }

    pub(super) fn udp(bridge: &Bridge) -> Self {
        Self::udp_at("127.0.0.1", sip_address(bridge))
    }

    pub(super) fn udp_at(host: &str, bridge: SocketAddr) -> Self {
        let socket = UdpSocket::bind((host, 0)).unwrap();
        socket.set_read_timeout(Some(POLL)).unwrap();
        let local = socket.local_addr().unwrap();
        Self::new(Wire::Udp(socket), local, bridge)
    }

    pub(super) fn tcp(bridge: &Bridge) -> Self {
        Self::over(TcpStream::connect(sip_address(bridge)).unwrap())
    }

    pub(super) fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(POLL)).unwrap();
        let (local, peer) = (stream.local_addr().unwrap(), stream.peer_addr().unwrap());
        Self::new(Wire::Tcp(stream, Vec::new()), local, peer)
    }

    /// Goes on with its call over another phone's socket.
    pub(super) fn move_to(&mut self, other: Self) {
        self.wire = other.wire;
    }

    /// At which the bridge can call it.
    pub(super) fn uri(&self) -> String {
        format!("sip:room@{}", self.sent_by)
    }

    pub(super) fn send(&mut self, text: &str) {
        match &mut self.wire {
            Wire::Udp(socket) => _ = socket.send_to(text.as_bytes(), self.bridge).unwrap(),
            Wire::Tcp(stream, _) => stream.write_all(text.as_bytes()).unwrap(),
        }
    }

    /// Reads what has come. Retransmissions and keep-alives are left out.
    fn poll(&mut self) {
        let (mut buffer, mut texts) = (vec![0; 65_536], Vec::new());
        match &mut self.wire {
            Wire::Udp(socket) => {
                texts.extend(socket.recv(&mut buffer).map(|length| buffer[..length].to_vec()))
            }
            Wire::Tcp(stream, pending) => {
                let length = stream.read(&mut buffer).unwrap_or(0);
                pending.extend(&buffer[..length]);
                *pending = pending.trim_ascii_start().to_vec();
                while let Some(head) = pending.windows(4).position(|end| end == b"\r\n\r\n") {
                    let so_far = Message(String::from_utf8_lossy(pending).into());
                    let length =
                        head + 4 + so_far.header("Content-Length").parse::<usize>().unwrap();
                    if length > pending.len() {
                        break;
                    }
                    texts.push(pending.drain(..length).collect());
                }
            }
        }
        let texts = texts.into_iter().map(|text| String::from_utf8(text).unwrap());
        self.inbox.extend(
            texts
                .filter(|text| !text.trim().is_empty() && self.seen.insert(text.clone()))
                .map(Message),
        );
    }

    pub(super) fn receive(
        &mut self,
        within: Duration,
        is_wanted: impl Fn(&Message) -> bool,
    ) -> Option<Message> {
        let deadline = Instant::now() + within;
        while !self.inbox.iter().any(&is_wanted) && Instant::now() < deadline {
            self.poll();
        }
        self.inbox.remove(self.inbox.iter().position(is_wanted)?)
    }

    /// Whether the bridge sends no request for a while.
    pub(super) fn is_left_alone(&mut self) -> bool {
        self.receive(Duration::from_millis(700), |it| it.status() == 0 && it.word(0) != "ACK")
            .is_none()
    }

    /// Waits for a request of the bridge's.
    #[track_caller]
    pub(super) fn expect(&mut self, method: &str) -> Message {
        let found = self.receive(PATIENCE, |message| message.word(0) == method);
        found.unwrap_or_else(|| panic!("no {method} came, but {:#?}", self.inbox))
    }

    fn tail(&self, headers: &str, body: &str) -> String {
        let kind = if body.starts_with("v=0") { "Content-Type: application/sdp\r\n" } else { "" };
        let contact = if headers.contains("Contact:") {
            String::new()
        } else {
            format!("Contact: <{}>\r\n", self.uri())
        };
        let headers = String::from_iter(headers.lines().map(|line| format!("{line}\r\n")));
        format!(
            "{contact}User-Agent: Script/1\r\n{headers}{kind}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    /// The text of a request with the present `CSeq`. Only the ACK of a 200 has a `branch` of its own.
    pub(super) fn write(&self, method: &str, branch: &str, headers: &str, body: &str) -> String {
        let Self { sent_by, from, to, target, call_id, cseq, .. } = self;
        let routes =
            String::from_iter(self.routes.iter().map(|route| format!("Route: {route}\r\n")));
        let transport = if matches!(self.wire, Wire::Udp(_)) { "UDP" } else { "TCP" };
        format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/{transport} {sent_by};branch=z9hG4bK{call_id}{cseq}{branch}\r\n\
             Max-Forwards: 70\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {call_id}\r\nCSeq: {cseq} {method}\r\n{routes}{}",
            self.tail(headers, body)
        )
    }

    /// Makes a request, and waits for its final response.
    #[track_caller]
    pub(super) fn ask(&mut self, method: &str, headers: &str, body: &str) -> Message {
        self.cseq += 1;
        let (text, cseq, began) = (
            self.write(method, "", headers, body),
            format!("{} {method}", self.cseq),
            Instant::now(),
        );
        self.send(&text);
        loop {
            let is_final = |it: &Message| it.status() >= 200 && it.header("CSeq") == cseq;
            if let Some(response) = self.receive(Duration::from_millis(500), is_final) {
                return response;
            }
            assert!(began.elapsed() < PATIENCE, "no response to {text}");
            if matches!(self.wire, Wire::Udp(_)) {
                self.send(&text);
            }
        }
    }

    /// Begins a new dialog with `user`, which may have `@HOST` and parameters after it.
    pub(super) fn address(&mut self, user: &str) {
        self.routes.clear();
        self.target = if user.contains('@') {
            format!("sip:{user}")
        } else {
            format!("sip:{user}@{}", self.bridge)
        };
        (self.to, self.call_id) =
            (format!("<{}>", self.target), format!("{:x}", fastrand::u64(..)));
    }

    /// Sends an INVITE. A 200 is not acknowledged yet.
    #[track_caller]
    pub(super) fn invite(&mut self, user: &str, headers: &str, offer: &str) -> Message {
        self.address(user);
        let response = self.ask("INVITE", headers, offer);
        self.to = response.header("To").into();
        match response.status() {
            200 => {
                (self.target, self.routes) =
                    (response.contact(), response.routes().into_iter().rev().collect())
            }
            _ => self.send(&self.write("ACK", "", "", "")),
        }
        response
    }

    pub(super) fn ack(&mut self, response: &Message, answer: &str) {
        let latest = std::mem::replace(
            &mut self.cseq,
            response.header("CSeq").split(' ').next().unwrap().parse().unwrap(),
        );
        self.send(&self.write(
            "ACK",
            if response.status() == 200 { "ack" } else { "" },
            "",
            answer,
        ));
        self.cseq = latest;
    }

    /// Sets a call up, and returns the answer.
    #[track_caller]
    pub(super) fn call(&mut self, user: &str, offer: &str) -> Description {
        let response = self.invite(user, "", offer).expect(200);
        self.ack(&response, "");
        response.sdp()
    }

    #[track_caller]
    pub(super) fn reinvite(&mut self, offer: &str) -> Message {
        let response = self.ask("INVITE", "", offer);
        self.ack(&response, "");
        response
    }

    /// With a 200 to a first INVITE, it is in that dialog.
    pub(super) fn respond(&mut self, request: &Message, status: &str, headers: &str, body: &str) {
        let echoed = ["Via", "From", "Call-ID", "CSeq", "Record-Route"].map(|name| {
            String::from_iter(
                request.headers(name).iter().map(|value| format!("{name}: {value}\r\n")),
            )
        });
        let is_first = !request.header("To").contains("tag=");
        let to = format!("{}{}", request.header("To"), if is_first { ";tag=phone" } else { "" });
        self.send(&format!(
            "SIP/2.0 {status}\r\n{}To: {to}\r\n{}",
            echoed.concat(),
            self.tail(headers, body)
        ));
        if is_first && request.word(0) == "INVITE" {
            (self.from, self.to, self.target) =
                (to, request.header("From").into(), request.contact());
            (self.call_id, self.routes) = (request.header("Call-ID").into(), request.routes());
        }
    }

    /// Waits for a request, and answers it with 200.
    #[track_caller]
    pub(super) fn accept(&mut self, method: &str) -> Message {
        let request = self.expect(method);
        self.respond(&request, "200 OK", "", "");
        request
    }

    pub(super) fn press_by_info(&mut self, keys: &str) {
        for key in keys.chars() {
            self.ask(
                "INFO",
                "Content-Type: application/dtmf-relay",
                &format!("Signal={key}\r\nDuration=100\r\n"),
            )
            .expect(200);
        }
    }
}
