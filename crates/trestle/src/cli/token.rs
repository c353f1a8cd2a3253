//! `trestle token …`

use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::{conference, object, print_json};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Makes a join token, and the link to the call page that holds it
    Create {
        conference: String,
        /// The name of whoever uses it; otherwise they choose their own
        #[arg(long)]
        name: Option<String>,
        /// It may not send
        #[arg(long)]
        no_publish: bool,
        /// It may not receive
        #[arg(long)]
        no_subscribe: bool,
        /// How long it can be used to join [default: 3600]
        #[arg(long, value_name = "SECONDS")]
        ttl_seconds: Option<u32>,
    },
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        let Self::Create { conference, name, no_publish, no_subscribe, ttl_seconds } = self;
        let body = object([
            ("name", name.map(Value::from)),
            ("publish", Some((!no_publish).into())),
            ("subscribe", Some((!no_subscribe).into())),
            ("ttl_seconds", ttl_seconds.map(Value::from)),
        ]);
        print_json(&client.json(
            Method::POST,
            &(conference::path(&conference) + "/tokens"),
            body,
        )?)
    }
}
