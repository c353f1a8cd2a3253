//! `trestle console …`

use anyhow::{Context, Result};
use clap::Subcommand;
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use crate::http::console_link;
use crate::output::print;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Prints a link that signs in to the console once, within ten minutes
    Link,
    /// Signs out all who came by such a link, and voids the links that are unused
    SignOut,
}

impl Command {
    pub(super) fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Link => {
                let made = client.json(Method::POST, "/v1/console/codes", Value::Null)?;
                let code = made["code"].as_str().context("the bridge gave no code")?;
                print(console_link(client.address(), code))
            }
            Self::SignOut => {
                client.json(Method::DELETE, "/v1/console/sessions", Value::Null).map(drop)
            }
        }
    }
}
