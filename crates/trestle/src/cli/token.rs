//! `trestle token …`

use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::table::{Column, Format, plain, time};
use super::{object, paths};
use crate::http::segment;
use crate::output::{print, print_json};
use crate::qr_code;

const COLUMNS: &[Column] = &[
    Column("ID", |token| plain(&token["id"])),
    Column("ROLE", |token| plain(&token["role"])),
    Column("SENDS", |token| plain(&token["publish"])),
    Column("RECEIVES", |token| plain(&token["subscribe"])),
    Column("LEGS", |token| plain(&token["legs"])),
    Column("MAX LEGS", |token| plain(&token["max_legs"])),
    Column("EXPIRES", |token| time(&token["expires_at"])),
    Column("NAME", |token| plain(&token["name"])),
];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Makes a join token, and the link to the call page that holds it, on a terminal with its QR code
    Create {
        conference: String,
        /// The name of whoever uses it; otherwise they choose their own
        #[arg(long)]
        name: Option<String>,
        /// A host may also mute and remove others; an audience only receives, and is not listed [default: member]
        #[arg(long, ignore_case = true, value_parser = ["member", "host", "audience"])]
        role: Option<String>,
        /// How many legs it may have at once [default: no limit]
        #[arg(long, value_name = "N")]
        max_legs: Option<u32>,
        /// It may not send
        #[arg(long)]
        no_publish: bool,
        /// It may not receive
        #[arg(long)]
        no_subscribe: bool,
        /// How long it can be used to join [default: 3600]
        #[arg(long, value_name = "SECONDS", value_parser = crate::config::values::seconds)]
        ttl_seconds: Option<u32>,
        #[command(flatten)]
        format: Format,
    },
    /// Lists a conference's tokens, with their legs and without their secrets
    List {
        conference: String,
        #[command(flatten)]
        format: Format,
    },
    /// Revokes a token, and ends the legs that joined with it
    Revoke {
        conference: String,
        /// The token's id
        #[arg(required_unless_present = "all")]
        id: Option<String>,
        /// Revoke every token of the conference
        #[arg(long, conflicts_with = "id")]
        all: bool,
    },
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Create {
                conference,
                name,
                role,
                max_legs,
                no_publish,
                no_subscribe,
                ttl_seconds,
                format,
            } => {
                let body = object([
                    ("name", name.map(Value::from)),
                    ("role", role.map(|role| role.to_lowercase().into())),
                    ("max_legs", max_legs.map(Value::from)),
                    ("publish", no_publish.then_some(false.into())),
                    ("subscribe", Some((!no_subscribe).into())),
                    ("ttl_seconds", ttl_seconds.map(Value::from)),
                ]);
                let path = paths::conference(&conference) + "/tokens";
                let token = client.json(Method::POST, &path, body)?;
                print_json(&token)?;
                let link = token["join_url"].as_str().filter(|_| format.is_for_a_person());
                link.and_then(qr_code::for_terminal).map_or(Ok(()), print)
            }
            Self::List { conference, format } => {
                let path = paths::conference(&conference) + "/tokens";
                format.print(&client.json(Method::GET, &path, Value::Null)?, COLUMNS)
            }
            Self::Revoke { conference, id, .. } => {
                let id = id.map(|id| format!("/{}", segment(&id))).unwrap_or_default();
                client
                    .json(
                        Method::DELETE,
                        &format!("{}/tokens{id}", paths::conference(&conference)),
                        Value::Null,
                    )
                    .map(drop)
            }
        }
    }
}
