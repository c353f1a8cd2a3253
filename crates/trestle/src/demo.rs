//! `--demo`: a conference to try, and the ways into it.

use std::net::SocketAddr;

use anyhow::Result;
use trestle_conference::negotiate::Rights;
use trestle_service::{Bridge, Claims};

use crate::http::{self, Site};
use crate::output::print;
use crate::{addresses, qr_code};

const DEMO: &str = "demo";
const TTL_SECONDS: u32 = 7 * 24 * 3600;

/// What is printed beside the link.
pub(crate) struct Demo {
    pub(crate) admin: SocketAddr,
    pub(crate) sip: Option<SocketAddr>,
    /// That of the certificate, if it is self-signed.
    pub(crate) fingerprint: Option<String>,
}

impl Demo {
    /// The links hold secrets, so they go to standard output and not to the log.
    pub(crate) async fn open(self, bridge: &Bridge, site: &Site) -> Result<()> {
        let created =
            bridge.create_conference(DEMO.into(), |settings| settings.empty_timeout = None).await;
        // An earlier run or another node may have made it.
        if bridge.conference(DEMO).is_err() {
            created?;
        }
        let token =
            bridge.issue_token(&Claims::new(DEMO.into(), None, Rights::ALL, TTL_SECONDS))?;
        // A cluster with nodes of an earlier release refuses it.
        let is_open = bridge.conference(DEMO)?.dial_in().open
            || bridge.configure(DEMO, |settings| settings.dial_in.open = true).await.is_ok();
        let link = site.join_url(DEMO, &token);
        let place = if addresses::is_loopback(&link) { "in two tabs" } else { "on two devices" };
        let console = http::console_link(addresses::local(self.admin), &site.console_code());
        let paragraphs = [
            Some(format!("Open this link {place}:\n\n  {link}")),
            self.fingerprint.map(|fingerprint| {
                format!("Browsers will warn of the self-signed certificate. Its SHA-256 is\n\n  {fingerprint}")
            }),
            self.sip
                .filter(|_| is_open)
                .map(|sip| format!("Or call it from a SIP phone:\n\n  sip:{DEMO}@{sip}")),
            Some(format!(
                "This signs in to the console once, within {} minutes; `trestle console link` prints another:\n\n  {console}",
                http::CODE_LIFETIME.as_secs() / 60
            )),
            // It comes last, so that all of it is in view.
            qr_code::for_terminal(&link).map(|code| format!("To join from a phone:\n\n{code}")),
        ];
        print(format_args!("\n{}\n", Vec::from_iter(paragraphs.into_iter().flatten()).join("\n\n")))
    }
}
