//! A participant who joins by a token, and never connects.

use std::io::{BufRead, BufReader};

use super::{Bridge, PATIENCE, Reply, TOKEN, Value, json};

pub(crate) struct Guest {
    pub(crate) token: String,
    pub(crate) ticket: String,
    /// Its leg's path on the participants' port.
    pub(crate) path: String,
}

/// A stream of events that is open when it is made.
pub(crate) struct Events(Box<dyn Iterator<Item = Value>>);

impl Iterator for Events {
    type Item = Value;

    fn next(&mut self) -> Option<Value> {
        self.0.next()
    }
}

impl Events {
    pub(crate) fn next_of(&mut self, kind: &str) -> Value {
        self.find(|event| event["type"] == kind).unwrap()
    }
}

impl Bridge {
    fn listen(&self, listener: &str, path: &str, token: &str) -> Events {
        self.stream(listener, "GET", path, token)
    }

    /// A newcomer to conference `a`, who waits for as long as its events are kept.
    pub(crate) fn wait(&self, token: &str, name: &str) -> Events {
        self.stream("http", "POST", &format!("/wait/a?name={name}"), token)
    }

    fn stream(&self, listener: &str, method: &str, path: &str, token: &str) -> Events {
        let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE));
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address(listener)))
            .header("authorization", format!("Bearer {token}"));
        let response = ureq::Agent::from(config.build()).run(request.body("").unwrap());
        let lines = BufReader::new(response.unwrap().into_body().into_reader()).lines();
        let data = |line: String| serde_json::from_str(line.strip_prefix("data: ")?).ok();
        Events(Box::new(lines.map(Result::unwrap).filter_map(data)))
    }

    pub(crate) fn admin_events(&self, query: &str) -> Events {
        self.listen("admin", &format!("/v1/events{query}"), TOKEN)
    }

    /// A request to the participants' port.
    pub(crate) fn with_token(&self, token: &str, method: &str, path: &str, body: Value) -> Reply {
        let headers = [("authorization", &*format!("Bearer {token}"))];
        self.request("http", method, path, &headers, body.to_string().as_bytes())
    }

    /// Offers to send and receive video on m-line 1, and audio on m-line 0.
    pub(crate) fn apply(&self, conference: &str, token: &str, more: &[(&str, &str)]) -> Reply {
        let headers =
            [("authorization", &*format!("Bearer {token}")), ("content-type", "application/sdp")];
        let line = |mid, kind, format| {
            format!(
                "m={kind} 9 UDP/TLS/RTP/SAVPF 96\na=mid:{mid}\na=rtpmap:96 {format}\na=rtcp-mux\n"
            )
        };
        let offer = format!(
            "v=0\na=group:BUNDLE 0 1\na=setup:actpass\na=ice-ufrag:abcd\na=ice-pwd:{:x<24}\na=fingerprint:sha-256 {}\n{}{}",
            "",
            ["AB"; 32].join(":"),
            line(0, "audio", "opus/48000/2"),
            line(1, "video", "VP8/90000"),
        );
        let path = format!("/join/{conference}");
        self.request("http", "POST", &path, &[&headers, more].concat(), offer.as_bytes())
    }

    /// A new person in conference `a`.
    #[track_caller]
    pub(crate) fn guest(&self, token: &str) -> Guest {
        Guest::of(token, self.apply("a", token, &[]))
    }
}

impl Guest {
    #[track_caller]
    pub(crate) fn of(token: &str, reply: Reply) -> Self {
        let reply = reply.expect(201);
        let [ticket, path] =
            ["trestle-ticket", "location"].map(|name| reply.header(name).to_owned());
        Self { token: token.to_owned(), ticket, path }
    }

    pub(crate) fn id(&self) -> &str {
        self.path.rsplit('/').next().unwrap()
    }

    /// Its leg's path in the admin API.
    pub(crate) fn admin_path(&self) -> String {
        format!("/v1/conferences/a/legs/{}", self.id())
    }

    /// Its leg's path for a host.
    pub(crate) fn host_path(&self) -> String {
        format!("/host/a/legs/{}", self.id())
    }

    /// Offers anew with its ticket.
    pub(crate) fn apply_again(&self, bridge: &Bridge) -> Reply {
        bridge.apply("a", &self.token, &[("trestle-ticket", &self.ticket)])
    }

    #[track_caller]
    pub(crate) fn join_again(&self, bridge: &Bridge) -> Self {
        Self::of(&self.token, self.apply_again(bridge))
    }

    pub(crate) fn events(&self, bridge: &Bridge) -> Events {
        bridge.listen("http", &format!("{}/events", self.path), &self.token)
    }

    /// A request about its own leg.
    pub(crate) fn ask(&self, bridge: &Bridge, method: &str, part: &str, body: Value) -> Reply {
        bridge.with_token(&self.token, method, &format!("{}/{part}", self.path), body)
    }

    pub(crate) fn say(&self, bridge: &Bridge, text: &str) -> Reply {
        self.ask(bridge, "POST", "chat", json!({ "text": text }))
    }

    pub(crate) fn set_muted(&self, bridge: &Bridge, line: usize, muted: bool) -> Reply {
        let path = format!("{}/sources/{line}", self.path);
        bridge.with_token(&self.token, "PATCH", &path, json!({"muted": muted}))
    }

    /// For each source, whether it is muted and whether that is locked.
    pub(crate) fn mutes(&self, bridge: &Bridge) -> Value {
        let sources = bridge.get(&self.admin_path())["sources"].as_array().unwrap().clone();
        sources.iter().map(|source| json!([source["muted"], source["mute_locked"]])).collect()
    }
}
