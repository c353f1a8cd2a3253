//! The start of a file. It has a fixed size, so that it can be written again when more is known.

use std::io::Write;

use webm_iterable::errors::TagWriterError;
use webm_iterable::matroska_spec::{EbmlTag, Master, MatroskaSpec as Tag};
use webm_iterable::{WebmWriter, WriteOptions};

use crate::depacketizer::Description;

pub(super) const AUDIO_TRACK: u8 = 1;
pub(super) const VIDEO_TRACK: u8 = 2;

/// From the start of the Segment's data to the first cluster. It has room for the three longest
/// parameter sets that the bridge keeps.
pub(super) const LEN: usize = 4096;

/// Times are in milliseconds.
const NANOSECONDS_PER_TICK: u64 = 1_000_000;

/// What an Opus decoder needs to settle after a seek (RFC 7845 section 4.6), in nanoseconds.
const PRE_ROLL: u64 = 80_000_000;

/// RFC 7845 section 5.1: stereo, which a mono packet decodes to as well, at 48 kHz with nothing to skip.
const OPUS_HEAD: &[u8] = b"OpusHead\x01\x02\0\0\x80\xBB\0\0\0\0\0";

/// What is only known at the end.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ending {
    pub(super) milliseconds: u64,
    pub(super) cues_position: Option<u64>,
}

#[derive(Debug)]
pub(super) struct Head {
    pub(super) audio: bool,
    pub(super) video: Option<Description>,
}

/// Writes the EBML header, and opens a Segment of unknown size with an empty head.
pub(super) fn open<W: Write>(writer: &mut WebmWriter<W>, webm: bool) -> Result<(), TagWriterError> {
    writer.write(&Tag::Ebml(Master::Full(vec![
        Tag::EbmlVersion(1),
        Tag::EbmlReadVersion(1),
        Tag::EbmlMaxIdLength(4),
        Tag::EbmlMaxSizeLength(8),
        Tag::DocType(if webm { "webm" } else { "matroska" }.into()),
        Tag::DocTypeVersion(4),
        Tag::DocTypeReadVersion(2),
    ])))?;
    writer
        .write_advanced(&Tag::Segment(Master::Start), WriteOptions::is_unknown_sized_element())?;
    pad(writer, LEN)
}

/// Writes a Void element of `len` bytes in all.
fn pad<W: Write>(writer: &mut WebmWriter<W>, len: usize) -> Result<(), TagWriterError> {
    let too_long = || TagWriterError::TagSizeError("the tracks outgrow the file's head".into());
    let void = Tag::Void(vec![0; len.checked_sub(1 + 2).ok_or_else(too_long)?]);
    writer.write_advanced(&void, WriteOptions::set_size_byte_count(2))
}

impl Head {
    /// All [`LEN`] bytes.
    pub(super) fn render(&self, ending: Option<Ending>) -> Result<Vec<u8>, TagWriterError> {
        // The library writes these elements only within a Segment.
        let mut writer = WebmWriter::new(Vec::new());
        open(&mut writer, true)?;
        writer.get_mut().clear();
        if let Some(position) = ending.and_then(|ending| ending.cues_position) {
            let id = (Tag::Cues(Master::Start).get_id() as u32).to_be_bytes();
            let seek = vec![Tag::SeekID(id.into()), Tag::SeekPosition(position)];
            writer.write(&Tag::SeekHead(Master::Full(vec![Tag::Seek(Master::Full(seek))])))?;
        }
        let mut info = vec![
            Tag::TimestampScale(NANOSECONDS_PER_TICK),
            Tag::MuxingApp("webm-iterable".into()),
            Tag::WritingApp("Trestle".into()),
        ];
        info.extend(ending.map(|ending| Tag::Duration(ending.milliseconds as f64)));
        writer.write(&Tag::Info(Master::Full(info)))?;
        let tracks = self.video.iter().map(video_track).chain(self.audio.then(audio_track));
        writer.write(&Tag::Tracks(Master::Full(tracks.collect())))?;
        let room = LEN.saturating_sub(writer.get_ref().len());
        pad(&mut writer, room)?;
        writer.into_inner()
    }
}

fn track(number: u8, kind: u64, particulars: Vec<Tag>) -> Tag {
    let mut entry = vec![
        Tag::TrackNumber(number.into()),
        Tag::TrackUID(number.into()),
        Tag::TrackType(kind),
        Tag::FlagLacing(0),
        Tag::Language("und".into()),
    ];
    entry.extend(particulars);
    Tag::TrackEntry(Master::Full(entry))
}

fn audio_track() -> Tag {
    let particulars = vec![
        Tag::CodecID("A_OPUS".into()),
        Tag::CodecPrivate(OPUS_HEAD.into()),
        Tag::CodecDelay(0),
        Tag::SeekPreRoll(PRE_ROLL),
        Tag::Audio(Master::Full(vec![Tag::SamplingFrequency(48_000.0), Tag::Channels(2)])),
    ];
    track(AUDIO_TRACK, 2, particulars)
}

fn video_track(video: &Description) -> Tag {
    let mut particulars = vec![Tag::CodecID(video.codec_id.into())];
    if !video.codec_private.is_empty() {
        particulars.push(Tag::CodecPrivate(video.codec_private.clone()));
    }
    particulars.push(Tag::Video(Master::Full(vec![
        Tag::PixelWidth(video.resolution.width.into()),
        Tag::PixelHeight(video.resolution.height.into()),
    ])));
    track(VIDEO_TRACK, 1, particulars)
}
