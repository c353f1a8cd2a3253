//! One socket of a participant, with all that is sent and received on it. A WebRTC leg is one
//! peer; a plain or SDES leg is one for each m-line.

mod link;
mod receive;
mod screen;
pub(crate) mod security;
mod send;
mod storm;
mod stream;

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use trestle_endpoint::arrivals::Arrivals;
use trestle_transport::dtls::Failure;
use trestle_wire::Ssrc;

use crate::media::camera::Camera;
use crate::media::microphone::Microphone;
use crate::scenario::{Group, Video};
use crate::tally::{Tally, count};
use link::Impairment;
use security::{Handshake, Keys};
use storm::Storm;
use stream::Stream;

/// libwebrtc's default for transport-wide feedback. NACKs are repeated at the same beat.
const FEEDBACK_INTERVAL: Duration = Duration::from_millis(100);
/// A browser reports on video once a second.
const BEATS_PER_REPORT: u32 = 10;

/// A handshake, and the wait for the next packet of audio. A stream that takes longer counts as silent.
const TIME_TO_START: Duration = Duration::from_millis(50);

/// The ids of the header extensions that were agreed.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ExtensionIds {
    pub(crate) audio_level: Option<u8>,
    pub(crate) mid: Option<u8>,
    pub(crate) rid: Option<u8>,
    pub(crate) repaired_rid: Option<u8>,
    pub(crate) transport_number: Option<u8>,
}

/// What offer and answer settled for one socket.
#[derive(Default)]
pub(crate) struct Terms {
    pub(crate) handshake: Option<Box<Handshake>>,
    pub(crate) keys: Option<Box<Keys>>,
    pub(crate) extensions: ExtensionIds,
    /// The SSRC of its audio and of its feedback. Those of its video follow.
    pub(crate) ssrc: Ssrc,
    /// The mids of what it sends.
    pub(crate) audio: Option<String>,
    pub(crate) video: Option<(String, Video)>,
    /// Each stream from the bridge, and the stream of its resends.
    pub(crate) resend_groups: Vec<(Ssrc, Ssrc)>,
    pub(crate) rtcp: bool,
}

/// The first SSRC of the video of a peer with this SSRC.
pub(crate) fn video_ssrc(own: Ssrc) -> Ssrc {
    Ssrc(own.0.wrapping_add(1))
}

/// What the peers of one thread share.
#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) tally: Tally,
    plain: Vec<u8>,
    out: Vec<u8>,
}

#[derive(PartialEq)]
enum State {
    Connecting,
    Connected,
    Failed,
}

pub(crate) struct Peer {
    pub(crate) socket: UdpSocket,
    terms: Terms,
    state: State,
    camera: Option<Camera>,
    microphone: Option<Microphone>,
    transport_number: u16,
    streams: Vec<Stream>,
    arrivals: Arrivals,
    impairment: Option<Box<Impairment>>,
    storm: Option<Box<Storm>>,
    decodes: bool,
    /// It reads its socket only for the handshake.
    ignores_media: bool,
    /// When it was offered, until its first frame has come.
    joining: Option<Instant>,
    next_beat: Instant,
    beats: u32,
}

impl Peer {
    pub(crate) fn new(socket: UdpSocket, terms: Terms) -> Self {
        Self {
            socket,
            terms,
            state: State::Connecting,
            camera: None,
            microphone: None,
            transport_number: 0,
            streams: Vec::new(),
            arrivals: Arrivals::default(),
            impairment: None,
            storm: None,
            decodes: false,
            ignores_media: false,
            joining: None,
            next_beat: Instant::now(),
            beats: 0,
        }
    }

    /// Gives it the habits of its group.
    pub(crate) fn cast(&mut self, group: &Group, decodes: bool, offered: Instant, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        self.impairment = Impairment::new(group.link, random.u64(..), offered);
        self.storm = Storm::new(group.feedback, random.u64(..), offered);
        (self.decodes, self.joining) = (decodes, Some(offered));
        // Real participants are not in step.
        self.next_beat += FEEDBACK_INTERVAL.mul_f64(random.f64());
        self.beats = random.u32(..BEATS_PER_REPORT);
    }

    /// Has it cost the bridge what a receiver does, and the tester next to nothing.
    pub(crate) fn ignore_media(&mut self) {
        self.ignores_media = true;
    }

    pub(crate) fn has_stopped_reading(&self) -> bool {
        self.ignores_media && self.state != State::Connecting
    }

    /// Whether it has joined so lately that no media can be expected of it yet.
    pub(crate) fn is_starting(&self, now: Instant) -> bool {
        self.streams.is_empty() && self.joining.is_some_and(|offered| now < offered + TIME_TO_START)
    }

    /// When [`Self::tick`] is next due.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let handshake = self.terms.handshake.as_ref().map(|handshake| handshake.deadline());
        match self.state {
            State::Failed => None,
            State::Connecting => handshake.or(Some(self.next_beat)),
            State::Connected => {
                let others = [
                    handshake,
                    self.camera.as_ref().and_then(Camera::due),
                    self.microphone.as_ref().map(Microphone::due),
                    self.impairment.as_ref().and_then(|impairment| impairment.deadline()),
                    self.storm.as_ref().map(|storm| storm.due),
                ];
                Some(others.into_iter().flatten().fold(self.next_beat, Instant::min))
            }
        }
    }

    pub(crate) fn tick(&mut self, now: Instant, shared: &mut Shared) {
        if let Some(handshake) = &mut self.terms.handshake {
            let progress = handshake.tick(&self.socket, now);
            self.advance(progress, now, shared);
        } else if self.state == State::Connecting {
            self.connect(now, shared);
        }
        if self.state != State::Connected {
            return;
        }
        self.send_media(now, shared);
        self.release_delayed(now, shared);
        if let Some(storm) = self.storm.as_mut().filter(|storm| storm.due <= now) {
            let video = self.streams.iter().filter(|stream| stream.screen.is_some());
            let streams: Vec<_> =
                video.map(|stream| (stream.ssrc, stream.at_participant.highest())).collect();
            if let Some(request) = storm.next(&streams, now) {
                self.send_feedback(request, shared);
            }
        }
        if now >= self.next_beat {
            while self.next_beat <= now {
                self.next_beat += FEEDBACK_INTERVAL;
            }
            self.beat(now, shared);
        }
    }

    fn beat(&mut self, now: Instant, shared: &mut Shared) {
        self.beats += 1;
        if self.beats.is_multiple_of(BEATS_PER_REPORT) {
            self.send_reports(now, shared);
        }
        for index in 0..self.streams.len() {
            let Stream { ssrc, screen, .. } = &mut self.streams[index];
            let media = *ssrc;
            let request = screen.as_mut().and_then(|s| s.tick(media, now, &mut shared.tally));
            if let Some(request) = request {
                self.send_feedback(request, shared);
            }
            while let Some(report) = self.arrivals.report(media) {
                self.send_feedback(trestle_wire::rtcp::Feedback::Transport(report), shared);
            }
        }
    }

    fn advance(
        &mut self,
        step: Result<Option<Box<Keys>>, Failure>,
        now: Instant,
        shared: &mut Shared,
    ) {
        match step {
            Ok(None) => {}
            Ok(keys) => {
                self.terms.keys = keys;
                self.connect(now, shared);
            }
            Err(_) => {
                shared.tally.joins.failed += u64::from(self.state != State::Failed);
                self.state = State::Failed;
            }
        }
    }

    fn connect(&mut self, now: Instant, shared: &mut Shared) {
        let Terms { ssrc, audio, video, keys, .. } = &self.terms;
        self.state = State::Connected;
        // Starting at the beat keeps senders that joined together from sending together.
        let start = self.next_beat.max(now);
        self.microphone = audio.as_ref().map(|_| Microphone::new(*ssrc, start));
        self.camera =
            video.as_ref().map(|(_, video)| Camera::new(video.clips(), video_ssrc(*ssrc), start));
        if let Some(keys) = keys {
            count(&mut shared.tally.joins.ciphers, &format!("{:?}", keys.profile), 1);
        }
    }

    /// How many streams have carried media since the last call.
    pub(crate) fn take_flowing(&mut self) -> u64 {
        self.streams.iter_mut().map(|stream| u64::from(std::mem::take(&mut stream.flowing))).sum()
    }
}
