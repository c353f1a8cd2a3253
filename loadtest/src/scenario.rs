//! Who joins, what they do, and what counts as passing.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::media::clip::{self, Clip};

pub(crate) const BUILT_IN: [(&str, &str); 11] = [
    ("meetings", include_str!("../scenarios/meetings.toml")),
    ("large-meeting", include_str!("../scenarios/large-meeting.toml")),
    ("webinar", include_str!("../scenarios/webinar.toml")),
    ("churn", include_str!("../scenarios/churn.toml")),
    ("feedback-storm", include_str!("../scenarios/feedback-storm.toml")),
    ("bad-links", include_str!("../scenarios/bad-links.toml")),
    ("mixed", include_str!("../scenarios/mixed.toml")),
    ("audio", include_str!("../scenarios/audio.toml")),
    ("soak", include_str!("../scenarios/soak.toml")),
    ("surge", include_str!("../scenarios/surge.toml")),
    ("rogue-link", include_str!("../scenarios/rogue-link.toml")),
];

/// Every run ends by itself: after a day at most, and with fewer legs than one address has ports.
pub(crate) const MAX_SECONDS: u32 = 86_400;
const MAX_LEGS: usize = 50_000;

/// With a line for sending, both kinds together stay within the 128 m-lines of an offer.
pub(crate) const MAX_SLOTS: usize = 63;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Scenario {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) conferences: usize,
    /// What `--size` and a ramp change: `conferences`, or the name of a group.
    pub(crate) grows: String,
    pub(crate) seconds: u32,
    /// Seconds between the last of the first joins and the start of measuring.
    pub(crate) warm_up: u32,
    pub(crate) joins_per_second: u32,
    pub(crate) seed: u64,
    /// What one join link of another conference does meanwhile, each in turn.
    pub(crate) rogue: Vec<Misdeed>,
    #[serde(rename = "group")]
    pub(crate) groups: Vec<Group>,
    pub(crate) limits: Limits,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            name: String::new(),
            description: String::new(),
            conferences: 1,
            grows: "conferences".into(),
            seconds: 20,
            warm_up: 3,
            joins_per_second: 200,
            seed: 1,
            rogue: Vec::new(),
            groups: Vec::new(),
            limits: Limits::default(),
        }
    }
}

/// Participants who are alike. Each conference has `count` of them.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) count: usize,
    pub(crate) leg: LegKind,
    /// With a role they join by a token that they share, and read their events. Without, an admin adds them.
    pub(crate) role: Option<Role>,
    pub(crate) video: Option<Video>,
    pub(crate) audio: bool,
    pub(crate) video_slots: usize,
    pub(crate) audio_slots: usize,
    pub(crate) no_transport_cc: bool,
    pub(crate) max_height: Option<u16>,
    /// How many of the group, over all conferences, decode their video.
    pub(crate) decode: usize,
    /// Seconds after the start of measuring.
    pub(crate) join_at: Option<u32>,
    pub(crate) leave_at: Option<u32>,
    /// The mean seconds after which one leaves and another joins.
    pub(crate) stay: Option<f64>,
    pub(crate) link: Link,
    pub(crate) feedback: Requests,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LegKind {
    Plain,
    Sdes,
    #[default]
    Webrtc,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Member,
    Audience,
}

/// A way to use up something that all conferences share.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Misdeed {
    /// Posts offers, and never connects.
    Handshakes,
    /// The same with 128 m-lines of 96 payload types each.
    LargeOffers,
    /// Opens connections, and sends nothing.
    Connections,
    /// Joins, mutes and leaves as fast as it can. The webhook refuses its events.
    Events,
    /// Connects legs of 126 slots each.
    Memory,
    /// Connects senders, and viewers of all of them.
    WorkerTime,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Video {
    L1t3,
    Simulcast,
}

impl Video {
    pub(crate) fn clips(self) -> &'static [Clip] {
        match self {
            Self::L1t3 => &clip::L1T3,
            Self::Simulcast => &clip::SIMULCAST,
        }
    }
}

/// What is wrong with a participant's network.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Link {
    pub(crate) loss_percent: f64,
    pub(crate) uplink_loss_percent: f64,
    pub(crate) delay_ms: u16,
    pub(crate) bitrate: Option<u64>,
}

/// Requests that a receiver makes for no reason, in a second.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Requests {
    pub(crate) fir: f64,
    pub(crate) pli: f64,
    pub(crate) nack: f64,
    pub(crate) lrr: f64,
    pub(crate) tstr: f64,
    pub(crate) tmmbr: f64,
}

impl Requests {
    pub(crate) fn rates(&self) -> [f64; 6] {
        [self.fir, self.pli, self.nack, self.lrr, self.tstr, self.tmmbr]
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    pub(crate) video_loss_percent: f64,
    pub(crate) audio_loss_percent: f64,
    pub(crate) p99_delay_ms: f64,
    pub(crate) withheld_percent: f64,
    pub(crate) silent_percent: f64,
    pub(crate) refused_percent: f64,
    pub(crate) bridge_resident_bytes: Option<f64>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            video_loss_percent: 0.1,
            audio_loss_percent: 0.1,
            p99_delay_ms: 10.0,
            withheld_percent: 1.0,
            silent_percent: 1.0,
            refused_percent: 0.0,
            bridge_resident_bytes: None,
        }
    }
}

impl Scenario {
    /// A built-in scenario by its name, or else a file.
    pub(crate) fn load(name: &str) -> Result<Self> {
        let text = match BUILT_IN.iter().find(|(known, _)| *known == name) {
            Some((_, text)) => (*text).to_owned(),
            None => std::fs::read_to_string(name).with_context(|| {
                let names = BUILT_IN.map(|(name, _)| name).join(", ");
                format!("{name} is neither a readable file nor one of {names}")
            })?,
        };
        let mut scenario = Self::parse(&text).with_context(|| format!("in {name}"))?;
        if scenario.name.is_empty() {
            scenario.name = Path::new(name).file_stem().unwrap_or_default().display().to_string();
        }
        Ok(scenario)
    }

    fn parse(text: &str) -> Result<Self> {
        let scenario: Self = toml::from_str(text)?;
        scenario.check()?;
        Ok(scenario)
    }

    pub(crate) fn legs(&self) -> usize {
        let each = self.groups.iter().map(|group| group.count).fold(0, usize::saturating_add);
        each.saturating_mul(self.conferences)
    }

    /// The number that `grows` names.
    pub(crate) fn size(&self) -> usize {
        let group = self.groups.iter().find(|group| group.name == self.grows);
        group.map_or(self.conferences, |group| group.count)
    }

    pub(crate) fn resized(mut self, size: usize) -> Self {
        let group = self.groups.iter_mut().find(|group| group.name == self.grows);
        *group.map_or(&mut self.conferences, |group| &mut group.count) = size;
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.groups.is_empty(), "a scenario needs a [[group]]");
        ensure!(self.conferences > 0, "conferences must be at least 1");
        ensure!(self.legs() <= MAX_LEGS, "{} legs are more than {MAX_LEGS}", self.legs());
        ensure!((1..=MAX_SECONDS).contains(&self.seconds), "seconds must be 1 to {MAX_SECONDS}");
        ensure!(self.warm_up <= MAX_SECONDS, "warm_up must be at most {MAX_SECONDS}");
        ensure!(self.joins_per_second > 0, "joins_per_second must be at least 1");
        if self.grows != "conferences" && self.groups.iter().all(|group| group.name != self.grows) {
            bail!("grows = {:?} is neither \"conferences\" nor the name of a group", self.grows);
        }
        self.groups.iter().zip(1..).try_for_each(|(group, number)| {
            group.check().with_context(|| format!("group {number} {}", group.name))
        })
    }
}

impl Group {
    fn check(&self) -> Result<()> {
        let (slots, link) = (self.video_slots.max(self.audio_slots), &self.link);
        ensure!(self.count > 0, "count must be at least 1");
        ensure!(slots <= MAX_SLOTS, "a leg can have at most {MAX_SLOTS} slots of a kind");
        ensure!(
            self.video.is_some() || self.audio || slots > 0,
            "it neither sends nor receives; set video, audio, video_slots or audio_slots"
        );
        ensure!(
            self.role.is_none() || (self.leg == LegKind::Webrtc && self.max_height.is_none()),
            "a group with a role has WebRTC legs and no max_height"
        );
        ensure!(
            self.role != Some(Role::Audience) || (self.video.is_none() && !self.audio),
            "an audience sends nothing"
        );
        let is_share = |percent| (0.0..=100.0).contains(&percent);
        ensure!(
            is_share(link.loss_percent) && is_share(link.uplink_loss_percent),
            "a loss must be 0 to 100 percent"
        );
        ensure!(link.bitrate != Some(0), "bitrate cannot be 0");
        ensure!(
            self.stay.is_none_or(|stay| stay > 0.0 && stay <= MAX_SECONDS.into()),
            "stay must be over 0 and at most {MAX_SECONDS}"
        );
        ensure!(
            self.feedback.rates().iter().all(|rate| (0.0..=1000.0).contains(rate)),
            "feedback must be 0 to 1000 messages a second"
        );
        ensure!(
            self.leave_at.is_none() || self.leave_at > self.join_at,
            "leave_at must be after join_at"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn built_in_scenarios_load_and_resize() {
        for (name, _) in BUILT_IN {
            let scenario = Scenario::load(name).unwrap().resized(7);
            assert_eq!((scenario.name.as_str(), scenario.size()), (name, 7));
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, expected) in [
            ("secnods = 3", "secnods"),
            ("[[group]]\ncount = 1\naudio = true\nlink = { los = 1 }", "`los`"),
            ("[[group]]\ncount = 1", "neither sends nor receives"),
            ("[[group]]\ncount = 1\naudio = true\nlink = { loss_percent = nan }", "0 to 100"),
            ("grows = 'x'\n[[group]]\ncount = 1\naudio = true", "grows"),
            ("conferences = 9999999999\n[[group]]\ncount = 9999999999", "more than"),
        ] {
            let error = format!("{:#}", Scenario::parse(text).unwrap_err());
            assert!(error.contains(expected), "{error}");
        }
    }
}
