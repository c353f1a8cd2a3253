//! What one tap receives, on its way into files.

use std::fs::File;
use std::io;

use trestle_conference::Tap;
use trestle_engine::TapEvent;
use trestle_matroska::{Part, Recorder, Storage, Tracks};
use trestle_wire::payload::Kind;
use trestle_wire::{NtpTime, rtcp, rtp};

use crate::folder::Folder;
use crate::manifest::{RecordedFile, Subject};

/// Each change of codec takes a part. Past this many, a track goes on with its sound alone. The meeting's
/// codec may change with every speaker.
const MAX_PARTS: usize = 100;
const MAX_MEETING_PARTS: usize = 5000;

/// What the manifest says of all the files of a track.
#[derive(Debug, Clone)]
pub(crate) struct Label {
    /// Its tap's. It is in the names of its files, where nothing is that a participant has chosen.
    pub(crate) tag: u32,
    pub(crate) subject: Subject,
    pub(crate) leg: Option<String>,
    pub(crate) participant: Option<String>,
}

impl Label {
    /// Of the part with this index.
    fn file_name(&self, part: usize, extension: &str) -> String {
        let stem = match self.subject {
            Subject::Meeting => "meeting".to_owned(),
            Subject::Participant => format!("participant-{}", self.tag),
            Subject::Screen => format!("screen-{}", self.tag),
        };
        match part {
            0 => format!("{stem}.{extension}"),
            _ => format!("{stem}-part{}.{extension}", part + 1),
        }
    }
}

struct Files {
    folder: Folder,
    label: Label,
    created: usize,
}

impl Storage for Files {
    type File = File;

    fn create(&mut self, extension: &'static str, _: NtpTime) -> io::Result<File> {
        let path = self.folder.file(&self.label.file_name(self.created, extension));
        self.created += 1;
        File::create_new(path.ok_or(io::ErrorKind::InvalidFilename)?)
    }
}

pub(crate) struct Track {
    label: Label,
    recorder: Recorder<Files>,
    /// How much of what it has written has been counted.
    counted: u64,
}

impl Track {
    pub(crate) fn new(label: Label, expected: Tracks, folder: Folder) -> Self {
        let files = Files { folder, label: label.clone(), created: 0 };
        Self { label, recorder: Recorder::new(files, expected), counted: 0 }
    }

    pub(crate) fn recorder(&mut self) -> &mut Recorder<impl Storage + use<>> {
        &mut self.recorder
    }

    pub(crate) fn receive(&mut self, event: &TapEvent<'_>) {
        match *event {
            TapEvent::Rtp { bytes, sent } => {
                let Ok(packet) = rtp::Packet::parse(bytes) else { return };
                let Some(codec) = Tap::codec(packet.header.payload_type) else { return };
                match codec.kind() {
                    Kind::Audio => self.recorder.audio(&packet, sent),
                    Kind::Video if self.has_all_its_parts() => {}
                    Kind::Video => self.recorder.video(&packet, codec, sent),
                }
            }
            TapEvent::Rtcp { bytes, kind } => rtcp::parse(bytes, |packet| {
                if let Ok(rtcp::Packet::Report { sender_info: Some(info), .. }) = packet {
                    self.recorder.sender_report(kind, info);
                }
            }),
            _ => {}
        }
    }

    pub(crate) fn has_all_its_parts(&self) -> bool {
        self.part_count()
            >= if self.label.subject == Subject::Meeting { MAX_MEETING_PARTS } else { MAX_PARTS }
    }

    pub(crate) fn part_count(&self) -> usize {
        self.recorder.parts().len()
    }

    /// The bytes that it has written since the last call.
    pub(crate) fn take_written(&mut self) -> u64 {
        let all = self.recorder.parts().iter().map(|part| part.bytes).sum::<u64>();
        all.saturating_sub(std::mem::replace(&mut self.counted, all))
    }

    /// For a recording that began at `start`.
    pub(crate) fn files(&self, start: NtpTime) -> impl Iterator<Item = RecordedFile> {
        let file = move |(index, part): (usize, &Part)| RecordedFile {
            name: self.label.file_name(index, part.extension),
            kind: self.label.subject,
            leg: self.label.leg.clone(),
            participant: self.label.participant.clone(),
            offset_ms: (part.start.seconds_since(start) * 1000.0).round() as i64,
            duration_ms: part.duration.as_millis() as u64,
            bytes: part.bytes,
            audio: part.audio.map(|codec| codec.name().to_owned()),
            video: part.video.map(|codec| codec.name().to_owned()),
            width: part.resolution.map(|size| size.width),
            height: part.resolution.map(|size| size.height),
            complete: part.complete,
        };
        self.recorder.parts().iter().enumerate().map(file)
    }
}
