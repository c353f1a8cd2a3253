//! `trestle leg …`

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::plain_peer::{Receiver, Sender};
use super::table::{Column, Format, measure, plain};
use super::{object, or_none, paths};
use crate::http::segment;
use crate::output::{print, print_json};
use crate::text;

const COLUMNS: &[Column] = &[
    Column("ID", |leg| plain(&leg["id"])),
    Column("ROLE", |leg| plain(&leg["role"])),
    Column("SENDS", sources),
    Column("RECEIVES", |leg| {
        measure(leg["link"]["bitrate"].as_f64().map(|rate| rate / 1000.0), " kbit/s")
    }),
    Column("LOSS", |leg| measure(leg["link"]["loss_percent"].as_f64(), "%")),
    Column("RTT", |leg| measure(leg["rtt_ms"].as_f64(), " ms")),
    Column("SIP", |leg| plain(&leg["sip"]["address"])),
    Column("NAME", |leg| plain(&leg["name"])),
];

const FEEDBACK_COLUMNS: &[Column] = &[
    Column("AGE", |feedback| measure(feedback["age_ms"].as_f64(), " ms")),
    Column("TYPE", |feedback| plain(&feedback["type"])),
    Column("OUTCOME", |feedback| plain(&feedback["outcome"])),
    Column("SSRC", |feedback| plain(&feedback["ssrc"])),
    Column("VALUE", |feedback| plain(&feedback["value"])),
    Column("COUNT", |feedback| plain(&feedback["count"])),
];

fn sources(leg: &Value) -> String {
    let describe = |source: &Value| {
        let state = match (source["muted"] == true, source["live"] == true) {
            (true, _) => " (muted)",
            (false, false) => " (idle)",
            (false, true) => "",
        };
        plain(&source["codec"]) + state
    };
    Vec::from_iter(leg["sources"].as_array().into_iter().flatten().map(describe)).join(", ")
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Adds a leg that sends, and prints where to point ffmpeg
    AddSender(Sender),
    /// Adds a leg that receives, and writes the SDP file that ffplay opens
    AddReceiver(Receiver),
    /// Adds a leg from an offer of your own, and prints the answer
    Add {
        conference: String,
        /// The name that other participants see
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        offer: Offer,
    },
    /// Sends a leg's new offer, and prints the answer
    Renegotiate {
        #[command(flatten)]
        leg: Leg,
        #[command(flatten)]
        offer: Offer,
    },
    /// Adds a leg for a peer that makes no offer, and prints the bridge's
    Invite {
        conference: String,
        /// The name that other participants see
        #[arg(long)]
        name: Option<String>,
        /// Learn the peer's address from its first packet, for a peer behind NAT
        #[arg(long)]
        latch: bool,
        /// Offer SRTP with SDES keys
        #[arg(long)]
        srtp: bool,
        /// The peer's address, by which a bridge that has several chooses its own
        #[arg(long, value_name = "IP")]
        peer: Option<String>,
    },
    /// Prints a new offer of the bridge's for a leg
    Offer {
        #[command(flatten)]
        leg: Leg,
        /// Offer the media that the peer has declined too
        #[arg(long)]
        afresh: bool,
    },
    /// Sends a leg's answer to the bridge's offer
    Answer {
        #[command(flatten)]
        leg: Leg,
        /// The SDP file, or `-` for standard input
        #[arg(long, value_name = "FILE")]
        answer: PathBuf,
    },
    /// Lists the legs of a conference
    List {
        conference: String,
        #[command(flatten)]
        format: Format,
    },
    /// Shows a leg and its statistics
    Show(Leg),
    /// Shows a leg's recent feedback, both ways
    Feedback {
        #[command(flatten)]
        leg: Leg,
        #[command(flatten)]
        format: Format,
    },
    /// Caps what a leg receives
    Update {
        #[command(flatten)]
        leg: Leg,
        #[command(flatten)]
        caps: Caps,
    },
    /// Pins a source to one slot of a leg, or caps that slot alone
    UpdateSlot {
        #[command(flatten)]
        leg: Leg,
        /// The slot's index
        slot: usize,
        /// The id of the source to show, or `none`
        #[arg(long, value_name = "SOURCE", value_parser = or_none::<String>)]
        pin: Option<Value>,
        /// The tallest picture that is of use, or `none`
        #[arg(long, value_name = "PIXELS", value_parser = or_none::<u16>)]
        max_height: Option<Value>,
        #[command(flatten)]
        caps: Caps,
    },
    /// Mutes or unmutes one source of a leg
    UpdateSource {
        #[command(flatten)]
        leg: Leg,
        /// The index of the source's m-line
        source: usize,
        #[arg(long, required_unless_present = "mute_locked", value_name = "BOOL")]
        muted: Option<bool>,
        /// Keep its participant from unmuting any source of this kind
        #[arg(long, value_name = "BOOL")]
        mute_locked: Option<bool>,
    },
    /// Asks a leg for a key frame
    KeyFrame(Leg),
    /// Ends a leg
    Delete(Leg),
}

#[derive(Args)]
pub(super) struct Leg {
    conference: String,
    leg: String,
}

#[derive(Args)]
pub(super) struct Offer {
    /// The SDP file, or `-` for standard input
    #[arg(long, value_name = "FILE")]
    offer: PathBuf,
    /// Learn the peer's address from its first packet, for a peer behind NAT
    #[arg(long)]
    latch: bool,
}

#[derive(Args)]
pub(super) struct Caps {
    /// The highest temporal layer, or `none`
    #[arg(long, value_name = "LAYER", value_parser = or_none::<u8>)]
    max_temporal_layer: Option<Value>,
    /// The highest rate in bit/s, or `none`
    #[arg(long, value_name = "RATE", value_parser = super::bitrate_or_none)]
    max_bitrate: Option<Value>,
}

impl Caps {
    fn body(self, pin: Option<Value>, max_height: Option<Value>) -> Value {
        object([
            ("max_temporal_layer", self.max_temporal_layer),
            ("max_bitrate", self.max_bitrate),
            ("pin", pin),
            ("max_height", max_height),
        ])
    }
}

impl Leg {
    fn path(&self) -> String {
        format!("{}/{}", paths::legs(&self.conference), segment(&self.leg))
    }
}

impl Offer {
    fn send(self, client: &Client, method: Method, path: String, name: Option<&str>) -> Result<()> {
        let offer =
            read(&self.offer).with_context(|| format!("the offer {}", self.offer.display()))?;
        exchange(client, method, &paths::with_options(path, self.latch, name), offer)
    }
}

/// Prints the SDP that comes back.
fn exchange(client: &Client, method: Method, path: &str, sdp: String) -> Result<()> {
    let (reply, leg) = client.offer(method, path, sdp)?;
    if let Some(leg) = leg {
        eprintln!("Added leg {leg}.");
    }
    reply.strip_suffix('\n').map_or(Ok(()), print)
}

fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        std::io::stdin().read_to_end(&mut bytes)?;
    } else {
        bytes = std::fs::read(path)?;
    }
    Ok(text::decode_sdp(&bytes))
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        let (method, path, body) = match self {
            Self::AddSender(sender) => return sender.add(client),
            Self::AddReceiver(receiver) => return receiver.add(client),
            Self::Add { conference, name, offer } => {
                return offer.send(client, Method::POST, paths::legs(&conference), name.as_deref());
            }
            Self::Renegotiate { leg, offer } => {
                return offer.send(client, Method::PUT, leg.path(), None);
            }
            Self::Invite { conference, name, latch, srtp, peer } => {
                let [latch, srtp] = [latch, srtp].map(|is_set| is_set.then_some("true"));
                let query = [
                    ("name", name.as_deref()),
                    ("latch", latch),
                    ("srtp", srtp),
                    ("peer", peer.as_deref()),
                ];
                let path = paths::with_query(paths::conference(&conference) + "/offers", query);
                return exchange(client, Method::POST, &path, String::new());
            }
            Self::Offer { leg, afresh } => {
                let path = paths::with_query(
                    leg.path() + "/offer",
                    [("afresh", afresh.then_some("true"))],
                );
                return exchange(client, Method::POST, &path, String::new());
            }
            Self::Answer { leg, answer } => {
                let text =
                    read(&answer).with_context(|| format!("the answer {}", answer.display()))?;
                return exchange(client, Method::PUT, &(leg.path() + "/answer"), text);
            }
            Self::List { conference, format } => {
                let list = client.json(Method::GET, &paths::legs(&conference), Value::Null)?;
                return format.print(&list, COLUMNS);
            }
            Self::Show(leg) => (Method::GET, leg.path(), Value::Null),
            Self::Feedback { leg, format } => {
                let list = client.json(Method::GET, &(leg.path() + "/feedback"), Value::Null)?;
                return format.print(&list, FEEDBACK_COLUMNS);
            }
            Self::Update { leg, caps } => (Method::PATCH, leg.path(), caps.body(None, None)),
            Self::UpdateSlot { leg, slot, pin, max_height, caps } => {
                (Method::PATCH, format!("{}/slots/{slot}", leg.path()), caps.body(pin, max_height))
            }
            Self::UpdateSource { leg, source, muted, mute_locked } => (
                Method::PATCH,
                format!("{}/sources/{source}", leg.path()),
                object([
                    ("muted", muted.map(Value::from)),
                    ("mute_locked", mute_locked.map(Value::from)),
                ]),
            ),
            Self::KeyFrame(leg) => (Method::POST, leg.path() + "/key-frame", Value::Null),
            Self::Delete(leg) => (Method::DELETE, leg.path(), Value::Null),
        };
        match client.json(method, &path, body)? {
            Value::Null => Ok(()),
            result => print_json(&result),
        }
    }
}
