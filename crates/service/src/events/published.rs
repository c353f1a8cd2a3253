//! An event as it is sent, encoded once for all who get it.

use std::sync::{Arc, OnceLock};

use hyper::body::Bytes;
use serde::Serialize;
use serde_json::{Value, json};

/// An event as it is sent.
#[derive(Debug)]
#[non_exhaustive]
pub struct Published {
    /// Its `type`.
    pub kind: String,
    /// The whole event.
    pub json: String,
    server_sent: OnceLock<Bytes>,
}

impl Published {
    pub(crate) fn new(kind: String, json: String) -> Arc<Self> {
        Arc::new(Self { kind, json, server_sent: OnceLock::new() })
    }

    /// `event` is written as an object whose first field is its `type`.
    pub(crate) fn of(event: &impl Serialize, conference: &str) -> Arc<Self> {
        let mut json = serde_json::to_string(event).unwrap_or_default();
        json.pop();
        json.extend([r#","conference":"#, &json!(conference).to_string(), "}"]);
        Self::new(json.split('"').nth(3).unwrap_or_default().to_owned(), json)
    }

    /// The same without the record of a call, which is not for the other participants.
    pub(crate) fn for_participants(self: Arc<Self>) -> Arc<Self> {
        let left = (self.kind == "left").then(|| serde_json::from_str(&self.json).ok());
        let Some(Value::Object(mut fields)) = left.flatten() else { return self };
        fields.shift_remove("record");
        Self::new(self.kind.clone(), Value::Object(fields).to_string())
    }

    /// As a part of a `text/event-stream`.
    pub fn server_sent(&self) -> Bytes {
        let Self { kind, json, server_sent } = self;
        server_sent.get_or_init(|| format!("event: {kind}\ndata: {json}\n\n").into()).clone()
    }
}
