//! Takes a bridge's webhooks on loopback. It refuses those of a rogue conference, and counts the others.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use serde_json::Value;

/// How the id of a rogue link's conference starts.
pub(crate) const ROGUE: &str = "rogue-";

/// Far more than an event of the tester's legs takes.
const MAX_BODY: u64 = 1 << 20;

/// The events that tell of the comings and goings in all but rogue conferences.
#[derive(Clone, Default)]
pub(crate) struct EventCount(Arc<AtomicU64>);

impl EventCount {
    /// Returns whether the event is of a rogue conference.
    pub(crate) fn add(&self, json: &[u8]) -> bool {
        let event: Value = serde_json::from_slice(json).unwrap_or_default();
        let is_rogue = event["conference"].as_str().is_some_and(|id| id.starts_with(ROGUE));
        if !is_rogue && (event["type"] == "joined" || event["type"] == "left") {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
        is_rogue
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Its threads end with the process.
pub(crate) struct WebhookReceiver {
    pub(crate) url: String,
    pub(crate) count: EventCount,
}

impl WebhookReceiver {
    pub(crate) fn start() -> Result<Self> {
        let (listener, count) =
            (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, EventCount::default());
        let receiver =
            Self { url: format!("http://{}/", listener.local_addr()?), count: count.clone() };
        std::thread::spawn(move || {
            for (stream, count) in listener.incoming().flatten().zip(std::iter::repeat(count)) {
                std::thread::spawn(move || serve(&stream, &count));
            }
        });
        Ok(receiver)
    }
}

/// The bridge is the only client, and states the length of each body.
fn serve(mut stream: &TcpStream, count: &EventCount) -> Option<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let head = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let length =
            |line: String| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok();
        let length: u64 = head.filter_map(length).last()?;
        let mut body = Vec::new();
        (&mut reader).take(length.min(MAX_BODY)).read_to_end(&mut body).ok()?;
        let status = if count.add(&body) { "500 Refused" } else { "200 OK" };
        stream
            .write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n").as_bytes())
            .ok()?;
    }
}
