//! Which tracks a leg is recorded in. A track is one microphone with one picture, and has files of its own.

use trestle_conference::Tap;
use trestle_service::Sender;

use crate::manifest::Subject;

/// Of each subject. An offer may have dozens of m-lines, and each track takes a file and a buffer.
const MAX_TRACKS_OF_A_LEG: usize = 4;

/// Names a track for as long as it lasts.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TrackKey {
    /// `None` for the meeting.
    pub(crate) leg: Option<String>,
    pub(crate) subject: Subject,
    /// Among those of its leg and subject.
    pub(crate) place: usize,
}

impl TrackKey {
    pub(crate) const MEETING: Self = Self { leg: None, subject: Subject::Meeting, place: 0 };
}

/// A leg's n-th microphone goes with its n-th camera, and likewise for screens.
pub(crate) fn tracks_of(sender: &Sender) -> Vec<(TrackKey, Tap)> {
    let mut tracks = Vec::new();
    for (subject, slides) in [(Subject::Participant, false), (Subject::Screen, true)] {
        let ids = |kind: &'static str| {
            let own =
                sender.sources.iter().filter(move |it| it.kind == kind && it.slides == slides);
            own.map(|source| source.id.clone())
        };
        let (mut voices, mut pictures) = (ids("audio"), ids("video"));
        for place in 0..MAX_TRACKS_OF_A_LEG {
            let (audio, video) = (voices.next(), pictures.next());
            if audio.is_some() || video.is_some() {
                let key = TrackKey { leg: Some(sender.leg.clone()), subject, place };
                tracks.push((key, Tap::Sources { audio, video }));
            }
        }
    }
    tracks
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_screen_has_a_track_of_its_own_and_a_leg_only_a_few() {
        let source = |id: &str, kind, slides| json!({"id": id, "kind": kind, "slides": slides});
        let mut sources = vec![source("screen", "video", true), source("voice", "audio", false)];
        sources.extend((0..9).map(|n| source(&format!("camera{n}"), "video", false)));
        let sender = serde_json::from_value(json!({"leg": "x", "sources": sources})).unwrap();
        let tap = |audio: Option<&str>, video: &str| Tap::Sources {
            audio: audio.map(str::to_owned),
            video: Some(video.to_owned()),
        };
        let tracks = tracks_of(&sender).into_iter().map(|(key, tap)| (key.subject, tap));
        let expected = [
            (Subject::Participant, tap(Some("voice"), "camera0")),
            (Subject::Participant, tap(None, "camera1")),
            (Subject::Participant, tap(None, "camera2")),
            (Subject::Participant, tap(None, "camera3")),
            (Subject::Screen, tap(None, "screen")),
        ];
        assert_eq!(Vec::from_iter(tracks), expected);
    }
}
