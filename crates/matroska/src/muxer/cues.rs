//! The index that players seek by.

use webm_iterable::matroska_spec::{Master, MatroskaSpec as Tag};

use super::head::{AUDIO_TRACK, VIDEO_TRACK};

/// Milliseconds between cues, at least: for key frames, and for sound before the first picture.
const KEY_FRAME_GAP: u64 = 900;
const SOUND_GAP: u64 = 5000;

/// Days of them. Past this every second one goes.
const MAX_CUES: usize = 1 << 16;

#[derive(Debug, Clone, Copy)]
pub(super) struct Cue {
    pub(super) time: u64,
    pub(super) track: u8,
    /// Of its cluster, in the Segment.
    pub(super) position: u64,
}

#[derive(Debug, Default)]
pub(super) struct Cues(Vec<Cue>);

impl Cues {
    /// Whether a key block at this time should have one.
    pub(super) fn wants(&self, track: u8, time: u64) -> bool {
        self.0.last().is_none_or(|last| match (last.track, track) {
            (AUDIO_TRACK, AUDIO_TRACK) => time >= last.time + SOUND_GAP,
            (AUDIO_TRACK, _) => true,
            (_, AUDIO_TRACK) => false,
            _ => time >= last.time + KEY_FRAME_GAP,
        })
    }

    pub(super) fn push(&mut self, cue: Cue) {
        if self.0.len() == MAX_CUES {
            self.0 = self.0.iter().copied().step_by(2).collect();
        }
        // A first picture may be written after sound that is later than it.
        self.0.truncate(self.0.partition_point(|other| other.time < cue.time));
        self.0.push(cue);
    }

    /// ffmpeg seeks by the video track's cues alone. So the cues of the sound before the first picture
    /// are listed for that track too, or no seek would reach it.
    pub(super) fn points(&self, has_video: bool) -> impl Iterator<Item = Tag> {
        self.0.iter().map(move |cue| {
            let also = (has_video && cue.track == AUDIO_TRACK).then_some(VIDEO_TRACK);
            let positions = [cue.track].into_iter().chain(also).map(|track| {
                let place =
                    vec![Tag::CueTrack(track.into()), Tag::CueClusterPosition(cue.position)];
                Tag::CueTrackPositions(Master::Full(place))
            });
            Tag::CuePoint(Master::Full(
                [Tag::CueTime(cue.time)].into_iter().chain(positions).collect(),
            ))
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
