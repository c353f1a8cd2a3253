//! `trestle conference …`

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::table::{Column, Format, plain};
use super::{object, or_none, paths};
use crate::output::print_json;

const COLUMNS: &[Column] = &[
    Column("ID", |conference| plain(&conference["id"])),
    Column("LEGS", |conference| plain(&conference["legs"])),
    Column("AUDIENCE", |conference| plain(&conference["audience"])),
    Column("SIP", |conference| plain(&conference["sip"])),
    Column("RATE POLICY", |conference| plain(&conference["rate_policy"])),
    Column("VIDEO CODECS", |conference| plain(&conference["video_codecs"])),
];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Creates a conference
    Create {
        /// Its id; one is made up if left out
        id: Option<String>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Lists the conferences
    List(Format),
    /// Shows a conference
    Show { id: String },
    /// Changes a conference's settings
    Update {
        id: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Ends a conference and all its legs
    Delete { id: String },
}

#[derive(Args)]
pub(super) struct Settings {
    /// The video codecs that offers are answered with, best first, as in H264,VP8
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    video_codecs: Option<Vec<String>>,
    /// What senders are asked when some receivers are slow
    #[arg(long, value_parser = ["layered", "slowest"])]
    rate_policy: Option<String>,
    /// No video sender is asked below this many bit/s; `none` is the policy's default
    #[arg(long, value_name = "RATE", value_parser = super::bitrate_or_none)]
    min_sender_bitrate: Option<Value>,
    /// Nor below this many macroblocks in a frame; `none` is the policy's default
    #[arg(long, value_name = "MACROBLOCKS", value_parser = or_none::<u32>)]
    min_sender_frame_size: Option<Value>,
    /// No plain sender is answered with more than this H.264 level allows, as in 3.1, or `none`
    #[arg(long, value_name = "LEVEL", value_parser = or_none::<f64>)]
    max_sender_level: Option<Value>,
    /// Nor with more macroblocks in a frame, or `none`
    #[arg(long, value_name = "MACROBLOCKS", value_parser = or_none::<u32>)]
    max_sender_frame_size: Option<Value>,
    /// Nor with more macroblocks a second, or `none`
    #[arg(long, value_name = "MACROBLOCKS", value_parser = or_none::<u32>)]
    max_sender_macroblock_rate: Option<Value>,
    /// Nor with more bit/s for a video stream, or `none`
    #[arg(long, value_name = "RATE", value_parser = super::bitrate_or_none)]
    max_sender_bitrate: Option<Value>,
    /// How the rate of a leg that gives only receiver reports is found
    #[arg(long, value_parser = ["aimd", "tfrc"])]
    report_estimator: Option<String>,
    /// The least that it comes to, in bit/s
    #[arg(long, value_name = "RATE", value_parser = crate::config::values::bitrate)]
    min_estimate: Option<u64>,
    /// The most that it comes to, in bit/s, or `none`
    #[arg(long, value_name = "RATE", value_parser = super::bitrate_or_none)]
    max_estimate: Option<Value>,
    /// How late a packet may be and still be played
    #[arg(long, value_name = "MS")]
    playout_delay_ms: Option<u64>,
    /// Whether a leg that reports loss and can ask for nothing gets key frames at intervals
    #[arg(long, value_name = "BOOL")]
    adaptive_key_frames: Option<bool>,
    /// It ends when it has had no legs for this long, or `none`
    #[arg(long, value_name = "SECONDS", value_parser = or_none::<u32>)]
    empty_timeout_seconds: Option<Value>,
    /// Whether it takes SIP calls
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    sip: Option<bool>,
    /// The digits that a SIP caller must give, or `none`
    #[arg(long, value_name = "DIGITS", value_parser = or_none::<String>)]
    passcode: Option<Value>,
    /// Whether newcomers wait until a host admits them
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    locked: Option<bool>,
    /// Whether the audience reads and writes chat
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    audience_chat: Option<bool>,
}

impl Settings {
    fn body(self, id: Option<String>) -> Value {
        object([
            ("id", id.map(Value::from)),
            ("video_codecs", self.video_codecs.map(Value::from)),
            ("rate_policy", self.rate_policy.map(Value::from)),
            ("min_sender_bitrate", self.min_sender_bitrate),
            ("min_sender_frame_size", self.min_sender_frame_size),
            ("max_sender_level", self.max_sender_level),
            ("max_sender_frame_size", self.max_sender_frame_size),
            ("max_sender_macroblock_rate", self.max_sender_macroblock_rate),
            ("max_sender_bitrate", self.max_sender_bitrate),
            ("report_estimator", self.report_estimator.map(Value::from)),
            ("min_estimate", self.min_estimate.map(Value::from)),
            ("max_estimate", self.max_estimate),
            ("playout_delay_ms", self.playout_delay_ms.map(Value::from)),
            ("adaptive_key_frames", self.adaptive_key_frames.map(Value::from)),
            ("empty_timeout_seconds", self.empty_timeout_seconds),
            ("sip", self.sip.map(Value::from)),
            ("passcode", self.passcode),
            ("locked", self.locked.map(Value::from)),
            ("audience_chat", self.audience_chat.map(Value::from)),
        ])
    }
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        print_json(&match self {
            Self::Create { id, settings } => {
                client.json(Method::POST, "/v1/conferences", settings.body(id))?
            }
            Self::List(format) => {
                let list = client.json(Method::GET, "/v1/conferences", Value::Null)?;
                return format.print(&list, COLUMNS);
            }
            Self::Show { id } => client.json(Method::GET, &paths::conference(&id), Value::Null)?,
            Self::Update { id, settings } => {
                client.json(Method::PATCH, &paths::conference(&id), settings.body(None))?
            }
            Self::Delete { id } => {
                return client.json(Method::DELETE, &paths::conference(&id), Value::Null).map(drop);
            }
        })
    }
}
