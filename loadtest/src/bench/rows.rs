//! What the benchmark runs.

use super::floor::Mode;
use crate::scenario::{Group, Role, Scenario, Video};

/// The audience at which the servers are compared.
const COMPARED: usize = 200;

/// The senders whose recording is compared with viewers.
pub(super) const RECORDED: usize = 20;

/// How fast a brief row fills. A join takes the bridge about a millisecond, so it keeps up.
const BRISK_JOINS_PER_SECOND: u32 = 500;

#[derive(Clone, Copy)]
pub(super) enum Subject {
    Floor(Mode),
    Janus {
        one_loop: bool,
    },
    /// Trestle with one worker, recording each conference into a temporary folder.
    Recorder,
    Trestle {
        gso: bool,
        workers: u8,
        path: Path,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Path {
    Loopback,
    Veth { offload: bool },
}

pub(super) struct Row {
    pub(super) name: &'static str,
    pub(super) about: &'static str,
    pub(super) subject: Subject,
    pub(super) scenario: Scenario,
}

impl Row {
    /// Whether it is about what joins cost, and delivers no packets to compare builds by.
    pub(super) fn has_no_media(&self) -> bool {
        self.scenario.groups.iter().all(|group| !group.audio && group.video.is_none())
    }

    /// The same load with little waiting around it, for a row that is run many times.
    pub(super) fn brief(mut self, seconds: u32) -> Self {
        let scenario = &mut self.scenario;
        (scenario.warm_up, scenario.seconds) = (1, seconds);
        scenario.joins_per_second = BRISK_JOINS_PER_SECOND;
        // A crowd comes at once and stays. It needs as long again to overload the bridge.
        for crowd in scenario.groups.iter_mut().filter(|group| group.join_at.is_some()) {
            (crowd.join_at, crowd.leave_at) = (Some(0), None);
            scenario.seconds = 2 * seconds;
        }
        self
    }
}

fn viewers(count: usize) -> Group {
    Group { count, video_slots: 1, ..Group::default() }
}

/// Each row is measured for `seconds`, but for the overload, which has a course of its own.
pub(super) fn all(seconds: u32) -> Vec<Row> {
    let scenario =
        |conferences, groups| Scenario { conferences, groups, seconds, ..Scenario::default() };
    let speaker = || Group { count: 1, video: Some(Video::L1t3), ..Group::default() };
    let webinars = |conferences, each| scenario(conferences, vec![speaker(), viewers(each)]);
    let webinar = |count| webinars(1, count);
    let reports_only =
        scenario(1, vec![speaker(), Group { no_transport_cc: true, ..viewers(COMPARED) }]);
    let talker = || Group { count: 6, audio: true, audio_slots: 5, ..Group::default() };
    let in_meeting =
        Group { video: Some(Video::Simulcast), video_slots: 5, max_height: Some(180), ..talker() };

    // The speaker has no video: joins would bring key frames, whose cost grows with the audience.
    let joins = |legs: usize| {
        let (passing, listener) = (100, |count| Group { audio_slots: 1, ..viewers(count) });
        let voice = Group { count: 1, audio: true, ..Group::default() };
        let groups =
            [voice, listener(legs - passing), Group { stay: Some(0.5), ..listener(passing) }];
        let groups = groups.into_iter().filter(|group| group.count > 0).collect();
        Scenario { warm_up: 6, joins_per_second: 400, ..scenario(1, groups) }
    };
    // Nobody sends, since the media of 5,000 would take the whole core.
    let readers = |role, legs: usize| {
        let (passing, reader) = (100, |count| Group { role: Some(role), ..viewers(count) });
        let groups = [reader(legs - passing), Group { stay: Some(0.5), ..reader(passing) }];
        let groups = groups.into_iter().filter(|group| group.count > 0).collect();
        Scenario { warm_up: 10, joins_per_second: 400, ..scenario(1, groups) }
    };
    let overload = {
        let listener = |count| Group { audio_slots: 1, ..viewers(count) };
        let crowd = Group { join_at: Some(1), leave_at: Some(18), ..listener(3000) };
        let groups = vec![Group { audio: true, ..speaker() }, listener(COMPARED), crowd];
        Scenario { seconds: 45, ..scenario(1, groups) }
    };

    // The listener has the mix made in all three rows. The meeting's file takes the same one.
    let watched = |watchers| {
        let (count, listener) = (RECORDED, Group { count: 1, audio_slots: 1, ..Group::default() });
        let senders = Group { count, audio: true, ..speaker() };
        let each =
            Group { count: watchers, audio_slots: count, video_slots: count, ..Group::default() };
        scenario(1, vec![senders, listener, each])
    };

    let on = |path| Subject::Trestle { gso: true, workers: 1, path };
    let trestle = on(Path::Loopback);
    let no_gso = Subject::Trestle { gso: false, workers: 1, path: Path::Loopback };
    let two_workers = Subject::Trestle { gso: true, workers: 2, path: Path::Loopback };
    let row = |name, about, subject, scenario| Row { name, about, subject, scenario };
    let compared = |name, about, subject| row(name, about, subject, webinar(COMPARED));
    vec![
        compared("floor-sendto", "one plain sendto", Subject::Floor(Mode::Sendto)),
        compared("floor-encrypt", "encrypt, one sendto", Subject::Floor(Mode::Encrypt)),
        compared("floor-trains", "encrypt, GSO trains", Subject::Floor(Mode::Trains)),
        compared("janus", "a thread for each viewer", Subject::Janus { one_loop: false }),
        compared("janus-one-loop", "event_loops = 1", Subject::Janus { one_loop: true }),
        compared("viewers-200", "Trestle", trestle),
        row("no-transport-cc", "only the feedback that Janus gets", trestle, reports_only),
        compared("no-gso", "--gso false", no_gso),
        compared("veth", "between namespaces", on(Path::Veth { offload: true })),
        compared(
            "veth-no-offload",
            "trains cut before the device",
            on(Path::Veth { offload: false }),
        ),
        row("viewers-100", "", trestle, webinar(100)),
        row("viewers-1000", "", trestle, webinar(1000)),
        row("floor-1500", "encrypt, GSO trains", Subject::Floor(Mode::Trains), webinar(1500)),
        row("viewers-1500", "", trestle, webinar(1500)),
        row("conferences-10", "5 viewers in each", trestle, webinars(10, 5)),
        row("conferences-100", "5 viewers in each", trestle, webinars(100, 5)),
        row("audio", "30 calls of 6", trestle, scenario(30, vec![talker()])),
        row(
            "mixed-50",
            "one call, all talking",
            trestle,
            scenario(1, vec![Group { count: 50, audio_slots: 1, ..talker() }]),
        ),
        row("meetings", "15 of 6, simulcast, 180p tiles", trestle, scenario(15, vec![in_meeting])),
        row("watched-once", "20 senders, 1 viewer of each", trestle, watched(1)),
        row("watched-thrice", "20 senders, 3 viewers of each", trestle, watched(3)),
        row("recorded", "20 senders, 1 viewer of each, recorded", Subject::Recorder, watched(1)),
        row("joins-100", "audio, with churn", trestle, joins(100)),
        row("joins-1000", "audio, with churn", trestle, joins(1000)),
        row("audience-100", "events, with churn", trestle, readers(Role::Audience, 100)),
        row("audience-5000", "events, with churn", trestle, readers(Role::Audience, 5000)),
        row("members-100", "events, with churn", trestle, readers(Role::Member, 100)),
        row("members-1000", "events, with churn", trestle, readers(Role::Member, 1000)),
        row("two-workers", "both on the one core", two_workers, webinar(1000)),
        row("overload", "--gso false, a crowd of 3,000", no_gso, overload),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_brief_row_can_be_run_and_has_all_the_legs_of_the_full_one() {
        let legs = |row: &Row| {
            let each: usize = row.scenario.groups.iter().map(|group| group.count).sum();
            each * row.scenario.conferences
        };
        for row in all(10) {
            let (full, brief) = (legs(&row), row.brief(3));
            brief.scenario.check().unwrap();
            assert_eq!(legs(&brief), full, "{}", brief.name);
            let late = brief.scenario.groups.iter().filter(|group| group.join_at.is_some());
            let crowd: usize = late.map(|group| group.count).sum();
            let can_join = brief.scenario.seconds * brief.scenario.joins_per_second;
            assert!(crowd <= can_join as usize, "{}", brief.name);
        }
    }
}
