//! `trestle waiting …`

use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::paths;
use super::table::{Column, Format, plain};
use crate::http::segment;

const COLUMNS: &[Column] = &[
    Column("ID", |newcomer| plain(&newcomer["id"])),
    Column("SIP", |newcomer| plain(&newcomer["sip"])),
    Column("NAME", |newcomer| plain(&newcomer["name"])),
];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Lists those who wait to be admitted
    List {
        conference: String,
        #[command(flatten)]
        format: Format,
    },
    /// Lets one in
    Admit { conference: String, id: String },
    /// Turns one away
    Decline { conference: String, id: String },
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        let waiting = |conference: &str| paths::conference(conference) + "/waiting";
        let decide = |method, conference: &str, id: &str| {
            client
                .json(method, &format!("{}/{}", waiting(conference), segment(id)), Value::Null)
                .map(drop)
        };
        match self {
            Self::List { conference, format } => format
                .print(&client.json(Method::GET, &waiting(&conference), Value::Null)?, COLUMNS),
            Self::Admit { conference, id } => decide(Method::POST, &conference, &id),
            Self::Decline { conference, id } => decide(Method::DELETE, &conference, &id),
        }
    }
}
