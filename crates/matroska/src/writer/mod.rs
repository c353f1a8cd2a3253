//! Writes timed frames, and begins a new part where the open one cannot hold them.

mod file;

use std::io;
use std::time::Duration;

use trestle_wire::NtpTime;
use trestle_wire::payload::Codec;

use self::file::File;
use crate::depacketizer::{Description, fits_webm};
use crate::muxer::Muxer;
use crate::part::{Part, Storage, Tracks};
use crate::queue::Frame;

const WEBM: &str = "webm";
const MATROSKA: &str = "mkv";

/// A part with pictures lasts this many seconds before another codec may end it, so that a sender who
/// changes codec with each frame cannot make files without end.
const MIN_PART: f64 = 1.0;

/// Its methods take times in seconds from `epoch`.
pub(crate) struct Writer<S: Storage> {
    storage: S,
    expected: Tracks,
    epoch: Option<NtpTime>,
    parts: Vec<Part>,
    file: Option<File<S::File>>,
    /// The open part has the last key frame, so it can take the frames that follow.
    has_key_frame: bool,
    refused_picture: bool,
}

impl<S: Storage> Writer<S> {
    pub(crate) fn new(storage: S, expected: Tracks) -> Self {
        let (parts, has_key_frame, refused_picture) = (Vec::new(), false, false);
        Self { storage, expected, epoch: None, parts, file: None, has_key_frame, refused_picture }
    }

    /// A time in the recorder's seconds, which count from the first one that it is given.
    pub(crate) fn seconds(&mut self, time: NtpTime) -> f64 {
        time.seconds_since(*self.epoch.get_or_insert(time))
    }

    pub(crate) fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub(crate) fn needs_key_frame(&self) -> bool {
        self.refused_picture
    }

    pub(crate) fn fill(&mut self, time: f64) -> io::Result<()> {
        self.file.as_mut().map_or(Ok(()), |file| file.fill(time))
    }

    pub(crate) fn audio(&mut self, mut frame: Frame, time: f64) -> io::Result<()> {
        if self.parts.last().is_none_or(|part| part.audio.is_none()) {
            self.expected.audio = true;
            self.begin(time, None)?;
        }
        self.file.as_mut().map_or(Ok(()), |file| file.audio(&mut frame.block, time))
    }

    pub(crate) fn video(&mut self, mut frame: Frame, time: f64) -> io::Result<()> {
        if let Some(description) = &frame.description {
            self.has_key_frame = self.make_room(description, time)?;
        }
        self.refused_picture = !self.has_key_frame;
        let (Some(file), Some(part), true) =
            (&mut self.file, self.parts.last_mut(), self.has_key_frame)
        else {
            return Ok(());
        };
        if let Some(description) = &frame.description {
            let sizes = part.resolution.into_iter().chain([description.resolution]);
            part.resolution =
                sizes.max_by_key(|size| u32::from(size.width) * u32::from(size.height));
            part.video = Some(description.codec);
        }
        file.video(&mut frame, time)
    }

    /// Writes out the open cluster.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        if let (Some(file), Some(part)) = (&mut self.file, self.parts.last_mut()) {
            file.flush()?;
            (part.bytes, part.duration) = (file.len(), file.duration());
        }
        Ok(())
    }

    /// Completes the open part.
    pub(crate) fn finish(&mut self) -> io::Result<()> {
        if let (Some(file), Some(part)) = (&mut self.file, self.parts.last_mut()) {
            file.finish()?;
            (part.duration, part.complete) = (file.duration(), true);
        }
        self.close();
        Ok(())
    }

    /// Lets go of the open file as it is.
    pub(crate) fn close(&mut self) {
        if let (Some(file), Some(part)) = (self.file.take(), self.parts.last_mut()) {
            part.bytes = file.len();
        }
    }

    /// Sees that the open part can take this key frame, and returns whether it can.
    fn make_room(&mut self, video: &Description, time: f64) -> io::Result<bool> {
        self.expected.video = Some(video.codec);
        match self.file.as_mut().zip(self.parts.last()) {
            Some((_, part)) if part.video == Some(video.codec) => {}
            Some((file, part)) if part.video.is_some() && time < file.start() + MIN_PART => {
                return Ok(false);
            }
            Some((file, Part { video: None, extension, .. }))
                if *extension == MATROSKA || fits_webm(video.codec) =>
            {
                file.add_video(video.clone())?;
            }
            _ => self.begin(time, Some(video.clone()))?,
        }
        Ok(true)
    }

    fn begin(&mut self, time: f64, video: Option<Description>) -> io::Result<()> {
        let time = self.file.as_ref().map_or(time, |last| time.max(last.start()));
        self.finish()?;
        let (audio, webm) = (self.expected.audio, self.expected.video.is_none_or(fits_webm));
        let extension = if webm { WEBM } else { MATROSKA };
        let start = self.epoch.unwrap_or_default().shifted(time);
        let created = self.storage.create(extension, start)?;
        self.parts.push(Part {
            extension,
            start,
            duration: Duration::ZERO,
            bytes: 0,
            audio: audio.then_some(Codec::Opus),
            video: None,
            resolution: None,
            complete: false,
        });
        self.file = Some(File::new(Muxer::new(created, webm, audio, video)?, time, audio));
        self.has_key_frame = false;
        Ok(())
    }
}
