//! `trestle call …`

use anyhow::Result;
use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::{object, paths};
use crate::http::segment;
use crate::output::print_json;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Dials a SIP address into a conference
    #[command(alias = "dial")]
    Create {
        conference: String,
        /// As in sip:room@example.com
        uri: String,
        /// The name that other participants see
        #[arg(long)]
        name: Option<String>,
    },
    /// Shows how a call is getting on
    Show { conference: String, call: String },
    /// Cancels a call, or hangs it up
    Delete { conference: String, call: String },
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        let calls = |conference: &str| paths::conference(conference) + "/calls";
        let one = |conference: &str, call: &str| format!("{}/{}", calls(conference), segment(call));
        match self {
            Self::Create { conference, uri, name } => {
                let body = object([("uri", Some(uri.into())), ("name", name.map(Value::from))]);
                print_json(&client.json(Method::POST, &calls(&conference), body)?)
            }
            Self::Show { conference, call } => {
                print_json(&client.json(Method::GET, &one(&conference, &call), Value::Null)?)
            }
            Self::Delete { conference, call } => {
                client.json(Method::DELETE, &one(&conference, &call), Value::Null).map(drop)
            }
        }
    }
}
