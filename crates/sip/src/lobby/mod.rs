//! Where a caller waits until it has dialled the passcode, and then until a host admits it to a locked
//! conference. It hears tones, and only its keys are heard.

mod entry;
mod tones;

use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until, timeout_at};
use trestle_conference::Bookmark;
use trestle_mix::FRAME;
use trestle_service::AudioPort;
use trestle_transport::plain::{Channel, PlainSession};
use trestle_wire::Ssrc;
use trestle_wire::payload::dtmf::KeyPresses;
use trestle_wire::rtp::{self, Head, Header, Packet};

use entry::Entry;
pub(crate) use entry::Verdict;
use tones::{Payloads, Tone};

/// A phone needs a moment to start its sound after the ACK.
const FIRST_PROMPT: Duration = Duration::from_millis(400);
const BETWEEN_PROMPTS: Duration = Duration::from_secs(5);

/// Somebody may be paying for the call.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// What a caller waits for.
enum Gate {
    Passcode(Entry),
    Host { verdict: trestle_service::Verdict, until: Instant },
}

/// What a lobby has for its call.
pub(crate) enum Happened {
    Key(char),
    Decided(Verdict),
}

pub(crate) struct Lobby {
    gate: Gate,
    audio: Option<Audio>,
    /// It is announced when its tone has ended.
    verdict: Option<Verdict>,
    playing: Option<(Payloads, usize)>,
    next_frame: Instant,
    began: Instant,
    /// It starts so low that it cannot wrap here, since the worker goes on with a rollover counter of 0.
    sequence_number: u16,
    first_timestamp: u32,
}

struct Audio {
    line: usize,
    socket: UdpSocket,
    session: PlainSession,
    format: trestle_conference::FormatTerms,
    ssrc: Ssrc,
    is_heard: bool,
    event_types: Vec<u8>,
    presses: KeyPresses,
}

impl Lobby {
    pub(crate) fn new(port: Option<AudioPort>) -> Self {
        let now = Instant::now();
        let mut lobby = Self {
            gate: Gate::Passcode(Entry::new(now)),
            audio: None,
            verdict: None,
            playing: None,
            next_frame: now + FIRST_PROMPT,
            began: now,
            sequence_number: fastrand::u16(..1 << 14),
            first_timestamp: fastrand::u32(..),
        };
        lobby.use_port(port);
        lobby
    }

    /// From now on it waits for a host, and not for the passcode.
    pub(crate) fn wait_for_host(&mut self, verdict: trestle_service::Verdict) {
        let now = Instant::now();
        (self.gate, self.verdict) = (Gate::Host { verdict, until: now + LONGEST_WAIT }, None);
        self.next_frame = now + FIRST_PROMPT;
    }

    pub(crate) fn wants_passcode(&self) -> bool {
        matches!(self.gate, Gate::Passcode(_))
    }

    /// Takes the audio m-line as a new offer or answer has left it.
    pub(crate) fn use_port(&mut self, port: Option<AudioPort>) {
        let presses = self.audio.take().map(|audio| audio.presses).unwrap_or_default();
        self.playing = None;
        self.audio = port.and_then(|AudioPort { line, terms, socket, session, .. }| {
            Some(Audio {
                line,
                socket: UdpSocket::from_std(socket).ok()?,
                session,
                format: *terms.formats.first()?,
                ssrc: terms.ssrc,
                is_heard: terms.direction.receives(),
                event_types: terms.inbound.as_ref().unwrap_or(&terms).event_types.clone(),
                presses,
            })
        });
    }

    /// `is_right` is asked once for each entry that has as many digits as the passcode.
    pub(crate) fn press(&mut self, key: char, length: usize, is_right: impl FnOnce(&str) -> bool) {
        if let (Gate::Passcode(entry), None) = (&mut self.gate, self.verdict) {
            let verdict = entry.press(key, length, is_right, Instant::now());
            self.announce(verdict);
        }
    }

    fn announce(&mut self, verdict: Option<Verdict>) {
        let Some(verdict) = verdict else { return };
        self.play(if verdict == Verdict::Right { Tone::Welcome } else { Tone::Wrong });
        self.verdict = Some(verdict).filter(|verdict| *verdict != Verdict::Wrong);
    }

    fn play(&mut self, tone: Tone) {
        self.playing = self.audio.as_ref().map(|audio| (tone.payloads(audio.format.codec), 0));
        self.next_frame = Instant::now();
    }

    /// It can be dropped at any point, and loses nothing.
    pub(crate) async fn next(&mut self) -> Happened {
        let mut datagram = [0; 1500];
        loop {
            if let Some(verdict) = self.verdict.filter(|_| self.playing.is_none()) {
                return Happened::Decided(verdict);
            }
            let audio = &mut self.audio;
            tokio::select! {
                Some(key) = async { Some(audio.as_mut()?.next_key(&mut datagram).await) } => return Happened::Key(key),
                () = sleep_until(self.next_frame) => self.send_frame(),
                verdict = self.gate.next(), if self.verdict.is_none() => self.announce(Some(verdict)),
            }
        }
    }

    fn timestamp(&self, at: Instant, clock_rate: u32) -> u32 {
        let frames = (at - self.began).as_millis() / FRAME.as_millis();
        self.first_timestamp
            .wrapping_add((frames * FRAME.as_millis() * u128::from(clock_rate) / 1000) as u32)
    }

    fn send_frame(&mut self) {
        let Some((payloads, sent)) = self.playing.take() else {
            self.next_frame = Instant::now() + BETWEEN_PROMPTS;
            match &self.gate {
                _ if self.audio.is_none() => {}
                Gate::Passcode(entry) if entry.is_empty() => self.play(Tone::Prompt),
                Gate::Passcode(_) => {}
                Gate::Host { .. } => self.play(Tone::Waiting),
            }
            return;
        };
        let Some((payload, audio)) = payloads.get(sent).zip(self.audio.as_ref()) else {
            self.next_frame = Instant::now() + BETWEEN_PROMPTS;
            return;
        };
        let header = Header {
            marker: sent == 0,
            payload_type: audio.format.payload_type,
            sequence_number: self.sequence_number,
            timestamp: self.timestamp(self.next_frame, audio.format.codec.clock_rate()),
            ssrc: audio.ssrc,
        };
        self.audio.iter_mut().for_each(|audio| audio.send(header, payload));
        (self.sequence_number, self.next_frame) =
            (self.sequence_number + 1, self.next_frame + FRAME);
        self.playing = Some((payloads, sent + 1));
    }

    /// Closes its socket. Returns where the numbers of its tones stand.
    pub(crate) fn close(self) -> Bookmark {
        // Without audio there is no slot for them.
        let (line, clock_rate) = self
            .audio
            .as_ref()
            .map_or((usize::MAX, 0), |it| (it.line, it.format.codec.clock_rate()));
        let timestamp = self.timestamp(Instant::now() + FRAME, clock_rate);
        Bookmark { line, sequence_number: self.sequence_number, timestamp, clock_rate }
    }
}

impl Gate {
    /// The next verdict that no key brings.
    async fn next(&mut self) -> Verdict {
        match self {
            Self::Passcode(entry) => {
                sleep_until(entry.deadline()).await;
                entry.expire(Instant::now())
            }
            Self::Host { verdict, until } => match timeout_at(*until, verdict).await {
                Ok(Ok(true)) => Verdict::Right,
                _ => Verdict::Refused,
            },
        }
    }
}

impl Audio {
    async fn next_key(&mut self, datagram: &mut [u8]) -> char {
        let mut plain = Vec::new();
        loop {
            let Ok((length, from)) = self.socket.recv_from(datagram).await else { continue };
            let now = std::time::Instant::now();
            let received =
                self.session.receive_on(Channel::Rtp, from, &datagram[..length], &mut plain, now);
            let packet =
                received.ok().filter(|it| !rtp::is_rtcp(it)).and_then(|it| Packet::parse(it).ok());
            let event =
                packet.filter(|packet| self.event_types.contains(&packet.header.payload_type));
            if let Some(key) = event.and_then(|packet| self.presses.receive(&packet)) {
                return key;
            }
        }
    }

    fn send(&mut self, header: Header, payload: &[u8]) {
        let Some((_, to)) = self.session.destination(Channel::Rtp).filter(|_| self.is_heard) else {
            return;
        };
        let mut head = Head::new();
        header.write(None, &[], false, &mut head);
        let mut packet = [&head[..], payload].concat();
        if let Some(sealer) = self.session.sealer() {
            sealer.seal_rtp(&mut packet, 0, head.len(), header.ssrc, header.sequence_number.into());
        }
        _ = socket2::SockRef::from(&self.socket).send_to(&packet, &to.into());
    }
}
