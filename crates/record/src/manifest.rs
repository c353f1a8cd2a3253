//! What is known of a recording. It is `manifest.json`, and what the API shows.
//!
//! Later releases must read what this one has stored. These doc comments are part of the OpenAPI document.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use trestle_service::{StopReason, random};
use utoipa::ToSchema;

/// Whether a recording goes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = RecordingStatus)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum State {
    Recording,
    Stopped,
}

/// What a file shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = RecordedSubject)]
#[non_exhaustive]
pub enum Subject {
    /// The mixed sound, with the picture of a shared screen or else of the speaker.
    Meeting,
    /// One leg's microphone and camera.
    Participant,
    /// One leg's shared screen or slides, with their sound.
    Screen,
}

/// One file of a recording.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RecordedFile {
    /// Names it in its folder and in routes.
    pub name: String,
    /// What it shows.
    pub kind: Subject,
    /// The id of the leg that it is of. Null for the meeting.
    pub leg: Option<String>,
    /// That leg's name.
    pub participant: Option<String>,
    /// When it begins, from the start of the recording. What was already on its way makes that negative.
    pub offset_ms: i64,
    /// How long it plays.
    pub duration_ms: u64,
    /// Its size.
    pub bytes: u64,
    /// The codec of its sound, as in SDP.
    pub audio: Option<String>,
    /// The codec of its pictures.
    pub video: Option<String>,
    /// Of its largest picture.
    pub width: Option<u16>,
    /// Of the same.
    pub height: Option<u16>,
    /// It is closed, with a duration and an index to seek by. One that is not still plays.
    pub complete: bool,
}

/// A recording.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Recording {
    /// Names it in routes. Ids sort by when their recordings began.
    pub id: String,
    /// The id of its conference.
    pub conference: String,
    /// Whether it goes on.
    pub state: State,
    /// Why it stopped: `requested`, `conference_ended`, `empty`, `shutdown`, `quota`, `disk_full`, `slow_disk`,
    /// `error`, `duplicate` or `crash`.
    pub reason: Option<String>,
    /// In seconds since 1970.
    pub started_at: u64,
    /// Likewise.
    pub stopped_at: Option<u64>,
    /// Of all its files.
    pub bytes: u64,
    /// It has reached a limit on files, and so lacks somebody's file, or a file its picture.
    #[serde(default)]
    pub truncated: bool,
    /// In the order in which they begin.
    pub files: Vec<RecordedFile>,
}

pub(crate) fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// Whether `text` is safe as one step of a path, as every id and file name that the bridge makes is.
pub(crate) fn is_plain_name(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-.".contains(&byte);
    (1..=64).contains(&text.len()) && !text.starts_with('.') && text.bytes().all(is_plain)
}

impl Recording {
    /// Its id is the time in UTC and a random part, as in `20260131-093000-5f3a9c1e`.
    pub(crate) fn new(conference: &str, start: SystemTime) -> Self {
        let time = humantime::format_rfc3339_seconds(start).to_string();
        let time = time.replace(['-', ':', 'Z'], "").replace('T', "-");
        Self {
            id: format!("{time}-{}", random::hex::<4>()),
            conference: conference.to_owned(),
            state: State::Recording,
            reason: None,
            started_at: since_epoch(start).as_secs(),
            stopped_at: None,
            bytes: 0,
            truncated: false,
            files: Vec::new(),
        }
    }

    pub(crate) fn set_files(&mut self, mut files: Vec<RecordedFile>) {
        files.sort_by_key(|file| file.offset_ms);
        (self.bytes, self.files) = (files.iter().map(|file| file.bytes).sum(), files);
    }

    /// Returns whether that is new.
    pub(crate) fn mark_truncated(&mut self) -> bool {
        let is_new = !std::mem::replace(&mut self.truncated, true);
        if is_new {
            tracing::warn!(target: crate::LOG, recording = self.id, "a recording has reached a limit on files");
        }
        is_new
    }

    /// The first reason holds.
    pub(crate) fn stop(&mut self, reason: StopReason, at: SystemTime) {
        if std::mem::replace(&mut self.state, State::Stopped) == State::Recording {
            self.reason = Some(reason.label().to_owned());
            self.stopped_at = Some(since_epoch(at).as_secs().max(self.started_at));
        }
    }
}
