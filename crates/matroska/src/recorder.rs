//! The front of the crate: packets in, files out.

use std::io;

use trestle_wire::NtpTime;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::rtp::Packet;

use crate::assembler::Assembler;
use crate::clock::Stamp;
use crate::part::{Part, Storage, Tracks};
use crate::queue::Queue;
use crate::reorder::{self, Arrival, Reorder};
use crate::writer::Writer;

/// Seconds from a frame's capture until it joins a cluster: the wait for a retransmission, and some for
/// video that travels more slowly than its sound.
const HOLD: f64 = reorder::MAX_WAIT + 0.3;

/// Seconds between writes. With [`HOLD`] and two ticks, a crash loses no more than 2 s.
const FLUSH_INTERVAL: f64 = 0.95;

/// How much later than the last one the next audio packet may be, before silence takes its place.
const AUDIO_PATIENCE: f64 = reorder::MAX_WAIT + 0.1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Recording,
    Finished,
    Failed(io::ErrorKind),
}

/// Records one Opus stream and one video stream, either of which may start late, pause or never come.
///
/// All times are on one clock, the one in the sender reports, which must not step. Only
/// [`tick`](Self::tick) and [`finish`](Self::finish) touch the storage. After either has failed, the
/// recorder takes nothing more, both go on failing, and what it wrote before still plays.
pub struct Recorder<S: Storage> {
    state: State,
    audio_packets: Reorder,
    audio: Queue,
    video_packets: Reorder,
    video: Assembler,
    writer: Writer<S>,
    last_tick: f64,
    last_flush: f64,
}

impl<S: Storage> Recorder<S> {
    /// No file is created until there is something to put in it.
    pub fn new(storage: S, expected: Tracks) -> Self {
        Self {
            state: State::Recording,
            audio_packets: Reorder::default(),
            audio: Queue::new(Kind::Audio),
            video_packets: Reorder::default(),
            video: Assembler::new(),
            writer: Writer::new(storage, expected),
            last_tick: 0.0,
            last_flush: 0.0,
        }
    }

    /// Takes a packet of plain Opus, not RED.
    pub fn audio(&mut self, packet: &Packet<'_>, arrived: NtpTime) {
        if let Some(arrival) = self.arrival(packet, Codec::Opus, arrived) {
            self.audio_packets.push(arrival, &mut self.audio);
        }
    }

    /// Takes a video packet, or its retransmission under the original SSRC and sequence number.
    /// Padding that uses up a sequence number must be passed too.
    pub fn video(&mut self, packet: &Packet<'_>, codec: Codec, arrived: NtpTime) {
        if let Some(arrival) = self.arrival(packet, codec, arrived) {
            self.video_packets.push(arrival, &mut self.video);
        }
    }

    /// Takes a sender report for the audio or the video stream. Without any, arrival stands in for capture.
    pub fn sender_report(&mut self, kind: Kind, info: SenderInfo) {
        let report = Stamp { timestamp: info.timestamp, time: self.writer.seconds(info.ntp) };
        match kind {
            Kind::Audio => self.audio.report(report),
            Kind::Video => self.video.queue().report(report),
        }
    }

    /// Writes what is due. Call it every 100 ms or so, after passing the packets that arrived before `now`.
    pub fn tick(&mut self, now: NtpTime) -> io::Result<()> {
        let now = self.writer.seconds(now);
        self.last_tick = now;
        self.while_recording(|recorder| {
            let silent_until = now - HOLD.max(recorder.audio.delay() + AUDIO_PATIENCE);
            recorder.write_due(now, silent_until)?;
            recorder.writer.fill(silent_until)?;
            if now - recorder.last_flush >= FLUSH_INTERVAL {
                recorder.last_flush = now;
                recorder.writer.flush()?;
            }
            Ok(())
        })
    }

    /// Whether to send a PLI now: to start, after a loss, or so that the file can be sought in. Ask after
    /// each tick. It is true at most once a second.
    pub fn take_key_frame_request(&mut self) -> bool {
        self.state == State::Recording
            && self.video.request_key_frame(self.writer.needs_key_frame(), self.last_tick)
    }

    /// Writes all that is held, and completes the last part.
    pub fn finish(&mut self) -> io::Result<()> {
        self.while_recording(|recorder| {
            recorder.state = State::Finished;
            recorder.write_due(f64::INFINITY, f64::INFINITY)?;
            recorder.writer.fill(recorder.last_tick)?;
            recorder.writer.finish()
        })
    }

    /// One for each file that was created, in order. Only the last can still change.
    pub fn parts(&self) -> &[Part] {
        self.writer.parts()
    }

    /// The last video codec that came and cannot be recorded. The sound is recorded without it.
    pub fn unsupported(&self) -> Option<Codec> {
        self.video.unsupported()
    }

    fn arrival<'a>(
        &mut self,
        packet: &Packet<'a>,
        codec: Codec,
        at: NtpTime,
    ) -> Option<Arrival<'a>> {
        let (Packet { header, payload, .. }, at) = (*packet, self.writer.seconds(at));
        (self.state == State::Recording).then_some(Arrival { header, codec, payload, at })
    }

    fn while_recording(
        &mut self,
        work: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.state {
            State::Recording => work(self).inspect_err(|error| {
                self.state = State::Failed(error.kind());
                self.writer.close();
            }),
            State::Finished => Ok(()),
            State::Failed(kind) => Err(kind.into()),
        }
    }

    /// Writes the frames that have been held long enough, in order of capture.
    fn write_due(&mut self, now: f64, silent_until: f64) -> io::Result<()> {
        self.audio_packets.expire(now, &mut self.audio);
        self.video_packets.expire(now, &mut self.video);
        let (audio, video, horizon) = (&mut self.audio, self.video.queue(), now - HOLD);
        loop {
            let (sound, picture) = (audio.due(horizon), video.due(horizon));
            if let Some(time) = picture.filter(|time| sound.is_none_or(|sound| *time <= sound))
                && let Some(frame) = video.pop()
            {
                self.writer.fill(time.min(silent_until))?;
                self.writer.video(frame, time)?;
            } else if let Some(time) = sound
                && let Some(frame) = audio.pop()
            {
                self.writer.audio(frame, time)?;
            } else {
                return Ok(());
            }
        }
    }
}
