//! What reaches a recorder and when, in seconds of virtual time.

use std::io;
use std::sync::LazyLock;

use trestle_matroska::{Part, Recorder, Tracks};
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::rtp::{Extensions, Header, Packet};
use trestle_wire::{NtpTime, Ssrc};

use crate::disk::Disk;
use crate::tools::Clip;

/// NTP time wraps a minute into each call.
pub(crate) const EPOCH: NtpTime = NtpTime(u64::MAX - (60 << 32));

pub(crate) static BEEP: LazyLock<Clip> = LazyLock::new(Clip::beep);

#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) arrives: f64,
    pub(crate) codec: Codec,
    pub(crate) header: Header,
    pub(crate) payload: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Call {
    pub(crate) packets: Vec<Sent>,
    /// The time and timestamp of each.
    pub(crate) reports: Vec<(Kind, f64, u32)>,
    numbers: [u16; 2],
}

impl Call {
    /// Adds the next packet of its track. Sequence numbers soon wrap.
    pub(crate) fn send(
        &mut self,
        codec: Codec,
        arrives: f64,
        timestamp: u32,
        payload: &[u8],
    ) -> &mut Sent {
        let number = &mut self.numbers[codec.kind() as usize];
        *number = number.wrapping_add(1);
        let sequence_number = number.wrapping_sub(30);
        let header =
            Header { marker: true, payload_type: 96, sequence_number, timestamp, ssrc: Ssrc(1) };
        self.packets.push(Sent { arrives, codec, header, payload: payload.to_vec() });
        self.packets.last_mut().unwrap()
    }

    pub(crate) fn show(&mut self, clip: &Clip, from: f64) -> &mut Self {
        let (start, mut frames) = (((from * 90_000.0) as u32).wrapping_sub(90_000), 0.0);
        for piece in &clip.pieces {
            let timestamp = start.wrapping_add_signed(piece.ticks);
            self.send(clip.codec, from + frames / 25.0, timestamp, &piece.payload).header.marker =
                piece.marker;
            frames += f64::from(piece.marker);
        }
        self
    }

    /// Sound that begins with a beep, and has one every second.
    pub(crate) fn speak(&mut self, from: u32, to: u32) -> &mut Self {
        for index in 50 * from..50 * to {
            let beep = BEEP.pieces.get(index as usize % 50).map(|piece| piece.payload.clone());
            let payload = beep.or(Codec::Opus.silence(false)).unwrap();
            self.send(Codec::Opus, f64::from(index) / 50.0, index * 960, &payload);
        }
        self
    }

    /// Records all of it and finishes.
    pub(crate) fn record(&mut self, expected: Tracks) -> Recording {
        let mut recording = Recording::new(expected, usize::MAX);
        recording.run(self, f64::INFINITY).unwrap();
        recording.recorder.finish().unwrap();
        for (index, part) in recording.parts().iter().enumerate() {
            let len = std::fs::metadata(recording.file(index)).unwrap().len();
            assert!(part.complete && part.bytes == len, "{part:?}");
        }
        recording
    }
}

pub(crate) struct Recording {
    pub(crate) recorder: Recorder<Disk>,
    pub(crate) disk: Disk,
    /// When it asked for key frames.
    pub(crate) requests: Vec<f64>,
}

impl Recording {
    pub(crate) fn new(expected: Tracks, room: usize) -> Self {
        let disk = Disk::with_room(room);
        Self { recorder: Recorder::new(disk.clone(), expected), disk, requests: Vec::new() }
    }

    /// Until the call's last packet, or the time `until`.
    pub(crate) fn run(&mut self, call: &mut Call, until: f64) -> io::Result<()> {
        call.packets.sort_by(|one, other| one.arrives.total_cmp(&other.arrives));
        call.reports.sort_by(|one, other| one.1.total_cmp(&other.1));
        let (mut reports, mut ticks) = (call.reports.iter().peekable(), 0.0);
        for sent in call.packets.iter().take_while(|sent| sent.arrives < until) {
            while ticks * 0.1 < sent.arrives {
                self.recorder.tick(EPOCH.shifted(ticks * 0.1))?;
                self.requests.extend(self.recorder.take_key_frame_request().then_some(ticks * 0.1));
                ticks += 1.0;
            }
            while let Some(&(kind, time, timestamp)) = reports.next_if(|it| it.1 <= sent.arrives) {
                let info =
                    SenderInfo { ntp: EPOCH.shifted(time), timestamp, packets: 0, octets: 0 };
                self.recorder.sender_report(kind, info);
            }
            let Sent { arrives, codec, header, ref payload } = *sent;
            let packet = Packet { header, csrc: None, extensions: Extensions::default(), payload };
            match codec {
                Codec::Opus => self.recorder.audio(&packet, EPOCH.shifted(arrives)),
                _ => self.recorder.video(&packet, codec, EPOCH.shifted(arrives)),
            }
        }
        Ok(())
    }

    pub(crate) fn parts(&self) -> &[Part] {
        self.recorder.parts()
    }

    pub(crate) fn file(&self, index: usize) -> String {
        self.disk.path(index, self.parts()[index].extension).display().to_string()
    }

    /// The file as an input of ffmpeg.
    pub(crate) fn input(&self, index: usize) -> String {
        format!("-i {}", self.file(index))
    }
}

pub(crate) fn both(codec: Codec) -> Tracks {
    Tracks::new(true, Some(codec))
}
