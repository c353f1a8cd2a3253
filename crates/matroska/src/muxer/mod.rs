//! One Matroska file (RFC 9559), which plays however early its writing stops.
//!
//! ```text
//! EBML | Segment: head (SeekHead, Info, Tracks, Void) | Cluster | Cluster | ... | Cues
//! ```
//!
//! Each cluster is written in one call. The Segment's size, the duration and the cues come at the end.

mod cues;
mod head;

use std::io::{self, Seek, SeekFrom, Write};

use trestle_wire::payload::Kind;
use webm_iterable::WebmWriter;
use webm_iterable::errors::TagWriterError;
use webm_iterable::matroska_spec::{Master, MatroskaSpec as Tag};

use self::cues::{Cue, Cues};
use self::head::{AUDIO_TRACK, Ending, Head, VIDEO_TRACK};
use crate::block::Block;
use crate::depacketizer::Description;

/// Written by its id, since the library's tag for it would own a copy of the frame.
const SIMPLE_BLOCK: u64 = 0xA3;

/// A cluster is held in memory, and players prefer small ones.
const MAX_CLUSTER_BYTES: usize = 4 << 20;
const MAX_CLUSTER_MILLISECONDS: u64 = 5000;

/// An EBML size in eight bytes has this bit set, and all below it if it is unknown.
const SIZE_MARK: u64 = 1 << 56;

/// Where a block goes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Place {
    pub(crate) kind: Kind,
    pub(crate) milliseconds: u64,
    pub(crate) key: bool,
}

/// A file and its length.
struct Output<F> {
    file: F,
    len: u64,
}

impl<F: Write> Write for Output<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).inspect(|written| self.len += *written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

pub(crate) struct Muxer<F: Write> {
    writer: WebmWriter<Output<F>>,
    head: Head,
    /// Where in the file the Segment's data starts.
    segment: u64,
    cues: Cues,
    /// The time of the last cluster, and how much it holds if it is still open.
    cluster_time: u64,
    cluster_bytes: Option<usize>,
}

impl<F: Write + Seek> Muxer<F> {
    pub(crate) fn new(
        file: F,
        webm: bool,
        audio: bool,
        video: Option<Description>,
    ) -> io::Result<Self> {
        let mut writer = WebmWriter::new(Output { file, len: 0 });
        head::open(&mut writer, webm).map_err(io_error)?;
        let segment = writer.get_ref().len - head::LEN as u64;
        let (head, cues) = (Head { audio, video }, Cues::default());
        let mut muxer = Self { writer, head, segment, cues, cluster_time: 0, cluster_bytes: None };
        muxer.write_head(None)?;
        Ok(muxer)
    }

    /// How many bytes the file has taken.
    pub(crate) fn len(&self) -> u64 {
        self.writer.get_ref().len
    }

    /// A track is declared only when it has a frame, since players wait for each that is.
    pub(crate) fn add_video(&mut self, video: Description) -> io::Result<()> {
        self.head.video = Some(video);
        self.write_head(None)
    }

    pub(crate) fn write(&mut self, block: &mut Block, place: Place) -> io::Result<()> {
        let track = if place.kind == Kind::Audio { AUDIO_TRACK } else { VIDEO_TRACK };
        let time = place.milliseconds;
        // Sound can be sought to anywhere, so its cues wait for a cluster to begin.
        let may_cue = place.key && (track == VIDEO_TRACK || self.cluster_bytes.is_none());
        let cued = may_cue && self.cues.wants(track, time);
        let full = self.cluster_bytes.is_some_and(|bytes| bytes > MAX_CLUSTER_BYTES);
        if cued || full || time > self.cluster_time + MAX_CLUSTER_MILLISECONDS {
            self.flush()?;
        }
        if cued {
            self.cues.push(Cue { time, track, position: self.len() - self.segment });
        }
        if self.cluster_bytes.is_none() {
            self.cluster_time = self.cluster_time.max(time);
            self.tag(&Tag::Cluster(Master::Start))?;
            self.tag(&Tag::Timestamp(self.cluster_time))?;
        }
        let offset = (time as i64 - self.cluster_time as i64).max(i16::MIN.into()) as i16;
        let body = block.with_header(track, offset, place.key);
        *self.cluster_bytes.get_or_insert(0) += body.len();
        self.writer.write_raw(SIMPLE_BLOCK, body).map_err(io_error)
    }

    /// Ends the cluster, which writes it.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.cluster_bytes.take().map_or(Ok(()), |_| self.tag(&Tag::Cluster(Master::End)))
    }

    /// Writes the cues, and then the head that points to them.
    pub(crate) fn finish(&mut self, milliseconds: u64) -> io::Result<()> {
        self.flush()?;
        let cues_position = (!self.cues.is_empty()).then(|| self.len() - self.segment);
        if cues_position.is_some() {
            self.tag(&Tag::Cues(Master::Start))?;
            for point in self.cues.points(self.head.video.is_some()) {
                self.writer.write(&point).map_err(io_error)?;
            }
            self.tag(&Tag::Cues(Master::End))?;
        }
        self.write_head(Some(Ending { milliseconds, cues_position }))
    }

    fn tag(&mut self, tag: &Tag) -> io::Result<()> {
        self.writer.write(tag).map_err(io_error)
    }

    /// Overwrites the Segment's size and the head in one call.
    fn write_head(&mut self, ending: Option<Ending>) -> io::Result<()> {
        let size = if ending.is_some() { self.len() - self.segment } else { SIZE_MARK - 1 };
        let size = (SIZE_MARK | size).to_be_bytes();
        let bytes = [&size[..], &self.head.render(ending).map_err(io_error)?].concat();
        let Output { file, len } = self.writer.get_mut();
        file.seek(SeekFrom::Start(self.segment - size.len() as u64))?;
        file.write_all(&bytes)?;
        file.seek(SeekFrom::Start(*len))?;
        file.flush()
    }
}

fn io_error(error: TagWriterError) -> io::Error {
    match error {
        TagWriterError::WriteError { source } => source,
        other => io::Error::other(other.to_string()),
    }
}
