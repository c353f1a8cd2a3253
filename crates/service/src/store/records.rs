//! The JSON of each kind of record in the store.
//!
//! These types are the format, and are kept apart from those that the bridge works with. A field may be
//! added with a default. Any other change needs a higher [`FORMAT`], and a migration.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trestle_conference::negotiate::Ask;
use trestle_conference::view::SipView;
use trestle_conference::{
    DialIn, HouseRules, RatePolicy, ReportEstimator, SenderLimits, Settings, VideoCodecs,
};
use trestle_transport::plain::Caller;
use trestle_wire::Bitrate;

use crate::tokens::{MuteLocks, People};

/// Format 2 adds kinds of record. A store of format 1 is one of format 2 that has none of them.
pub(crate) const FORMAT: i32 = 2;

/// The DTLS certificate and its key, as DER in base64.
#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) certificate: String,
    pub(crate) private_key: String,
}

/// What the API can set of a conference. The rest of its settings are the process's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Conference {
    /// Tells it from another that had or will have its id. A later one sorts after it.
    #[serde(default)]
    pub(crate) born: String,
    /// How often it has been changed in a cluster.
    #[serde(default)]
    pub(crate) revision: u64,
    pub(crate) token_key: String,
    #[serde(with = "names")]
    video_codecs: VideoCodecs,
    rate_policy: RatePolicy,
    min_sender_bitrate: Option<u64>,
    #[serde(default, skip_serializing_if = "Sizes::is_unset")]
    sizes: Sizes,
    report_estimator: ReportEstimator,
    min_estimate: u64,
    max_estimate: Option<u64>,
    playout_delay_ms: u64,
    adaptive_key_frames: bool,
    empty_timeout_seconds: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    dial_in: DialIn,
    #[serde(default, skip_serializing_if = "is_default")]
    house_rules: HouseRules,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What senders may be asked, besides `min_sender_bitrate`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Sizes {
    min_frame_size: Option<u32>,
    max_level: Option<u8>,
    max_frame_size: Option<u32>,
    max_macroblock_rate: Option<u32>,
    max_bitrate: Option<u64>,
}

impl Sizes {
    fn of(settings: &Settings) -> Self {
        let limits = settings.sender_limits;
        Self {
            min_frame_size: settings.min_sender_frame_size,
            max_level: limits.level,
            max_frame_size: limits.frame_size,
            max_macroblock_rate: limits.macroblock_rate,
            max_bitrate: limits.bitrate.map(|rate| rate.0),
        }
    }

    fn is_unset(&self) -> bool {
        *self == Self::default()
    }

    fn limits(&self) -> SenderLimits {
        let mut limits = SenderLimits::default();
        (limits.level, limits.frame_size) = (self.max_level, self.max_frame_size);
        limits.macroblock_rate = self.max_macroblock_rate;
        limits.bitrate = self.max_bitrate.map(Bitrate);
        limits
    }
}

impl Conference {
    pub(crate) fn new(born: String, revision: u64, token_key: String, settings: &Settings) -> Self {
        Self {
            born,
            revision,
            token_key,
            video_codecs: settings.video_codecs,
            rate_policy: settings.rate_policy,
            min_sender_bitrate: settings.min_sender_bitrate.map(|rate| rate.0),
            sizes: Sizes::of(settings),
            report_estimator: settings.report_estimator,
            min_estimate: settings.min_estimate.0,
            max_estimate: settings.max_estimate.map(|rate| rate.0),
            playout_delay_ms: settings.playout_delay.as_millis() as u64,
            adaptive_key_frames: settings.adaptive_key_frames,
            empty_timeout_seconds: settings.empty_timeout.map(|span| span.as_secs()),
            dial_in: settings.dial_in,
            house_rules: settings.house_rules,
        }
    }

    pub(crate) fn with_settings(&self, settings: &Settings) -> Self {
        Self::new(self.born.clone(), self.revision, self.token_key.clone(), settings)
    }

    /// Whether it has a setting that a node of protocol 1 would ignore, and drop.
    pub(crate) fn needs_protocol_2(&self) -> bool {
        !self.sizes.is_unset()
    }

    /// The same for a node of protocol 2.
    pub(crate) fn needs_protocol_3(&self) -> bool {
        !is_default(&self.dial_in) || !is_default(&self.house_rules)
    }

    /// Takes the lock of another account, if that was decided later.
    pub(crate) fn merge_lock(&mut self, other: &Self) {
        let (own, other) = (&mut self.house_rules, other.house_rules);
        if other.lock_changed_at > own.lock_changed_at {
            (own.locked, own.lock_changed_at) = (other.locked, other.lock_changed_at);
        }
    }

    /// Whether both are of one conference, at any time of its life.
    pub(crate) fn is_same_conference(&self, other: &Self) -> bool {
        self.born == other.born && (!self.born.is_empty() || self.token_key == other.token_key)
    }

    pub(crate) fn settings(&self, defaults: Settings) -> Settings {
        Settings {
            video_codecs: self.video_codecs,
            rate_policy: self.rate_policy,
            min_sender_bitrate: self.min_sender_bitrate.map(Bitrate),
            min_sender_frame_size: self.sizes.min_frame_size,
            sender_limits: self.sizes.limits(),
            report_estimator: self.report_estimator,
            min_estimate: Bitrate(self.min_estimate),
            max_estimate: self.max_estimate.map(Bitrate),
            playout_delay: Duration::from_millis(self.playout_delay_ms),
            adaptive_key_frames: self.adaptive_key_frames,
            empty_timeout: self.empty_timeout_seconds.map(Duration::from_secs),
            dial_in: self.dial_in,
            house_rules: self.house_rules,
            ..defaults
        }
    }
}

/// What has been taken away in a conference, besides single tokens.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sanctions {
    #[serde(default, skip_serializing_if = "People::is_empty")]
    pub(crate) people: People,
    /// In a cluster, the tags of its earlier token keys, each with the revision that replaced it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) retired_keys: BTreeMap<String, u64>,
}

impl Sanctions {
    pub(crate) fn is_empty(&self) -> bool {
        self.people.is_empty() && self.retired_keys.is_empty()
    }
}

/// Video codecs, as a list of their encoding names.
mod names {
    use serde::{Deserialize, Deserializer, Serializer, de};
    use trestle_conference::VideoCodecs;

    pub(super) fn serialize<S: Serializer>(
        codecs: &VideoCodecs,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(codecs.names())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<VideoCodecs, D::Error> {
        let names = Vec::<String>::deserialize(deserializer)?;
        VideoCodecs::from_names(names.iter().map(String::as_str)).map_err(de::Error::custom)
    }
}

/// A plain leg.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Leg {
    /// Its place in the order of joining.
    pub(crate) order: u64,
    pub(crate) name: Option<String>,
    pub(crate) latch: bool,
    /// Its last offer or answer, without its keys.
    pub(crate) offer: String,
    pub(crate) answer: Answer,
    pub(crate) controls: Controls,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) call: Option<Call>,
}

/// The SIP call of a leg.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Call {
    host: IpAddr,
    #[serde(default)]
    beyond_proxy: Option<IpAddr>,
    latches_anywhere: bool,
    pub(crate) party: SipView,
    /// `trestle-sip` has its format.
    pub(crate) dialog: serde_json::Value,
}

impl Call {
    pub(crate) fn new(caller: Caller, party: SipView, dialog: serde_json::Value) -> Self {
        Self {
            host: caller.host,
            beyond_proxy: caller.beyond_proxy,
            latches_anywhere: caller.latches_anywhere,
            party,
            dialog,
        }
    }

    pub(crate) fn caller(&self) -> Caller {
        let mut caller = Caller::new(self.host);
        (caller.beyond_proxy, caller.latches_anywhere) = (self.beyond_proxy, self.latches_anywhere);
        caller
    }
}

/// What the bridge chose in answer to that offer. Its SRTP keys are not kept.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Answer {
    #[serde(with = "names")]
    pub(crate) video_codecs: VideoCodecs,
    pub(crate) cname: String,
    pub(crate) session_id: u64,
    pub(crate) version: u64,
    pub(crate) unused_ssrc: u32,
    /// For each m-line; `None` where it was rejected.
    pub(crate) lines: Vec<Option<Line>>,
    /// What it asked of the video that the leg sends, for the sake of the others.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) asks: Vec<Ask>,
    /// The bridge's offer, without its keys, if the leg's description answers one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) own_offer: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Line {
    pub(crate) port: u16,
    pub(crate) ssrc: u32,
    pub(crate) resend_ssrc: u32,
}

/// What has been asked of a leg. Slots and sources go by the index of their m-line.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Controls {
    pub(crate) max_temporal_layer: Option<u8>,
    pub(crate) max_bitrate: Option<u64>,
    pub(crate) slots: BTreeMap<usize, Slot>,
    pub(crate) muted: BTreeMap<usize, bool>,
    #[serde(default, skip_serializing_if = "MuteLocks::is_none")]
    pub(crate) locks: MuteLocks,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub(crate) pin: Option<String>,
    pub(crate) max_height: Option<u16>,
    pub(crate) max_temporal_layer: Option<u8>,
    pub(crate) max_bitrate: Option<u64>,
}

/// The sequence numbers and timestamps that a plain leg's streams had at some recent time.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Position {
    /// When, in milliseconds since 1970.
    pub(crate) at_ms: u64,
    pub(crate) slots: Vec<Numbers>,
    /// For each m-line, the addresses of RTP and RTCP that were latched.
    pub(crate) latched: Vec<[Option<SocketAddr>; 2]>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Numbers {
    pub(crate) line: usize,
    pub(crate) sequence_number: u16,
    pub(crate) timestamp: u32,
    pub(crate) clock_rate: u32,
}
