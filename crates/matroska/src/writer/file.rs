//! The part that is being written: both tracks on one time line that starts at zero.

use std::io::{self, Seek, Write};
use std::time::Duration;

use trestle_wire::payload::Kind;

use crate::block::Block;
use crate::depacketizer::Description;
use crate::muxer::{Muxer, Place};
use crate::queue::Frame;
use crate::sound::Sound;

/// How long the last picture is shown, in milliseconds.
const LAST_PICTURE: u64 = 33;

/// Video's RTP ticks in a millisecond, and how many of them a B-frame can be behind.
const TICKS_PER_MILLISECOND: u32 = 90;
const MAX_REORDERING: u32 = 500 * TICKS_PER_MILLISECOND;

/// Pictures that crowd together are set 1 ms apart, but pushed no further than this.
const MAX_PUSH: u64 = 5000;

/// The picture that is shown last of those so far.
#[derive(Debug, Clone, Copy)]
struct Latest {
    timestamp: u32,
    milliseconds: u64,
}

/// Its methods take times in the recorder's seconds.
pub(super) struct File<F: Write> {
    muxer: Muxer<F>,
    start: f64,
    sound: Option<Sound>,
    /// Whether its video may have B-frames.
    reorders: bool,
    latest: Option<Latest>,
}

impl<F: Write + Seek> File<F> {
    pub(super) fn new(muxer: Muxer<F>, start: f64, audio: bool) -> Self {
        Self { muxer, start, sound: audio.then(Sound::new), reorders: false, latest: None }
    }

    pub(super) fn start(&self) -> f64 {
        self.start
    }

    pub(super) fn len(&self) -> u64 {
        self.muxer.len()
    }

    pub(super) fn duration(&self) -> Duration {
        let sound = self.sound.as_ref().map_or(0, |sound| milliseconds(sound.end()));
        let picture = self.latest.map_or(0, |latest| latest.milliseconds + LAST_PICTURE);
        Duration::from_millis(sound.max(picture))
    }

    pub(super) fn add_video(&mut self, video: Description) -> io::Result<()> {
        self.muxer.add_video(video)
    }

    /// Fills the sound with silence, where none came up to `time`.
    pub(super) fn fill(&mut self, time: f64) -> io::Result<()> {
        let time = time - self.start;
        self.write_fillers(|sound| sound.fill_until(time))
    }

    pub(super) fn audio(&mut self, block: &mut Block, time: f64) -> io::Result<()> {
        let time = time - self.start;
        self.write_fillers(|sound| sound.fill_before(time))?;
        let Some(sound) = &mut self.sound else { return Ok(()) };
        let place = audio_place(sound);
        if sound.take(block.data(), time) { self.muxer.write(block, place) } else { Ok(()) }
    }

    pub(super) fn video(&mut self, frame: &mut Frame, time: f64) -> io::Result<()> {
        let (timestamp, key) = (frame.stamp.timestamp, frame.description.is_some());
        if let Some(description) = &frame.description {
            self.reorders = description.codec.reorders();
        }
        let mut milliseconds = milliseconds(time - self.start);
        let behind = self.latest.map_or(0, |latest| latest.timestamp.wrapping_sub(timestamp));
        match self.latest {
            // A B-frame keeps its distance from the picture that it is shown before.
            Some(latest) if self.reorders && !key && (1..=MAX_REORDERING).contains(&behind) => {
                let behind = behind.div_ceil(TICKS_PER_MILLISECOND);
                milliseconds = latest.milliseconds.saturating_sub(behind.into());
            }
            latest => {
                if let Some(Latest { milliseconds: last, .. }) = latest {
                    milliseconds =
                        milliseconds.max(last + u64::from(last < milliseconds + MAX_PUSH));
                }
                self.latest = Some(Latest { timestamp, milliseconds });
            }
        }
        self.muxer.write(&mut frame.block, Place { kind: Kind::Video, milliseconds, key })
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.muxer.flush()
    }

    pub(super) fn finish(&mut self) -> io::Result<()> {
        self.fill(self.start + self.duration().as_secs_f64())?;
        self.muxer.finish((self.duration().as_millis() as u64).max(1))
    }

    fn write_fillers(&mut self, next: impl Fn(&mut Sound) -> Option<Vec<u8>>) -> io::Result<()> {
        let Some(sound) = &mut self.sound else { return Ok(()) };
        loop {
            let place = audio_place(sound);
            let Some(filler) = next(sound) else { return Ok(()) };
            self.muxer.write(&mut Block::of(&filler), place)?;
        }
    }
}

fn audio_place(sound: &Sound) -> Place {
    Place { kind: Kind::Audio, milliseconds: milliseconds(sound.end()), key: true }
}

/// What is before the start counts as at it.
fn milliseconds(seconds: f64) -> u64 {
    (seconds * 1000.0).round() as u64
}
