//! Janus's streaming plugin as a server: the sender is plain RTP, and the viewers are WebRTC legs.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;
use trestle_transport::ice;
use trestle_wire::Ssrc;
use trestle_wire::sdp::{Candidate, Description, IceCredentials, Setup};

use super::lab::{Lab, NEAR, NEAR_DEVICE};
use super::plain_sender;
use crate::media::VP8;
use crate::peer::Peer;
use crate::scenario::Group;
use crate::server::negotiate::{Network, agreed_terms, media_address};
use crate::server::process::Process;
use crate::server::{Joined, Server, Usage, http_agent};

/// Janus's usual ports. The namespace is the benchmark's own, so they are free.
const HTTP_PORT: u16 = 8088;
const RTP_PORT: u16 = 5004;

/// The id of the one mountpoint.
const STREAM: u32 = 1;

pub(super) struct Janus {
    agent: ureq::Agent,
    network: Network,
    process: Process,
}

/// Janus's own account of its version.
pub(super) fn version() -> Option<String> {
    let output = Command::new("janus").arg("--version").output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    Some(text.lines().find(|line| line.starts_with("Janus version"))?.to_owned())
}

fn url(path: &str) -> String {
    format!("http://{}:{HTTP_PORT}/janus{path}", Ipv4Addr::LOCALHOST)
}

/// ICE-lite as in Trestle, no STUN server, and of the modules only the two that are used.
fn configuration(one_loop: bool) -> [(&'static str, String); 3] {
    let loops = if one_loop { "event_loops = 1" } else { "" };
    let others = |names: &str| {
        names.split(' ').map(|name| format!("libjanus_{name}.so")).collect::<Vec<_>>().join(",")
    };
    let plugins = others(
        "audiobridge duktape echotest lua nosip recordplay sip textroom videocall videoroom \
         voicemail",
    );
    let transports = others("mqtt nanomsg pfunix rabbitmq websockets");
    let core = format!(
        "general: {{\n debug_level = 3\n session_timeout = 0\n {loops}\n}}\n\
         certificates: {{\n rsa_private_key = false\n}}\n\
         nat: {{\n ice_lite = true\n ice_enforce_list = \"{NEAR_DEVICE}\"\n}}\n\
         plugins: {{\n disable = \"{plugins}\"\n}}\n\
         transports: {{\n disable = \"{transports}\"\n}}\n\
         loggers: {{\n disable = \"libjanus_jsonlog.so\"\n}}\n"
    );
    let http = format!("general: {{\n json = \"compact\"\n http = true\n port = {HTTP_PORT}\n}}\n");
    let streaming = format!(
        "general: {{\n}}\nstream: {{\n type = \"rtp\"\n id = {STREAM}\n video = true\n \
         videoport = {RTP_PORT}\n videopt = {VP8}\n videocodec = \"vp8\"\n}}\n"
    );
    [
        ("janus.jcfg", core),
        ("janus.transport.http.jcfg", http),
        ("janus.plugin.streaming.jcfg", streaming),
    ]
}

impl Janus {
    /// By default Janus gives each viewer a thread. With `one_loop` they share one.
    pub(super) fn start(lab: &Lab, one_loop: bool) -> Result<Self> {
        let (folder, agent) = (TempDir::new()?, http_agent());
        for (name, text) in configuration(one_loop) {
            fs::write(folder.path().join(name), text)?;
        }
        let mut command = lab.server("janus", false);
        command.arg("--configs-folder").arg(folder.path());
        command.arg("--config").arg(folder.path().join("janus.jcfg"));
        let mut process = Process::spawn(&mut command, folder)?;
        process.wait_for(|_| agent.get(url("/info")).call().ok())?;
        Ok(Self { agent, network: Network::towards((NEAR, HTTP_PORT).into(), true)?, process })
    }

    fn post(&self, path: &str, mut request: Value) -> Result<Value> {
        request["transaction"] = fastrand::u64(..).to_string().into();
        let text =
            self.agent.post(url(path)).send(request.to_string())?.body_mut().read_to_string()?;
        let reply: Value = serde_json::from_str(&text)?;
        ensure!(reply["janus"] != "error", "Janus answers {reply}");
        Ok(reply)
    }

    /// The offer that the first event of `session` brings.
    fn offer(&self, session: &str) -> Result<Description> {
        let text = self.agent.get(url(session)).call()?.body_mut().read_to_string()?;
        match serde_json::from_str::<Value>(&text)?["jsep"]["sdp"].as_str() {
            Some(sdp) => Ok(sdp.parse()?),
            None => bail!("Janus makes no offer: {text}"),
        }
    }

    /// Accepts all that is offered, as a browser does.
    fn answer(&self, offer: &Description, ice: &IceCredentials, address: SocketAddr) -> String {
        let mut answer = Description { ice_lite: false, ..offer.clone() };
        for media in &mut answer.media {
            (media.direction, media.setup) = (media.direction.reversed(), Some(Setup::Active));
            (media.ice, media.fingerprints) =
                (ice.clone(), vec![self.network.identity.fingerprint()]);
            media.candidates = vec![Candidate { address, tcp: false, priority: 1 }];
            (media.ssrcs, media.resend_groups, media.msid) = (Vec::new(), Vec::new(), None);
        }
        answer.to_string()
    }
}

impl Server for Janus {
    fn join(&self, _: &str, group: &Group) -> Result<Option<Joined>> {
        if let Some(video) = group.video {
            return plain_sender(&self.network, (NEAR, RTP_PORT).into(), video).map(Some);
        }
        let session = format!("/{}", self.post("", json!({ "janus": "create" }))?["data"]["id"]);
        let attach = json!({ "janus": "attach", "plugin": "janus.plugin.streaming" });
        let handle = format!("{session}/{}", self.post(&session, attach)?["data"]["id"]);
        let watch = json!({ "janus": "message", "body": { "request": "watch", "id": STREAM } });
        self.post(&handle, watch)?;
        let offer = self.offer(&session)?;
        let media = offer.media.first().context("Janus offers no media")?;

        let (socket, ice) = (self.network.bind()?, ice::new_credentials(""));
        self.network.connect(&socket, media_address(media, self.network.local)?)?;
        let jsep =
            json!({ "type": "answer", "sdp": self.answer(&offer, &ice, socket.local_addr()?) });
        self.post(
            &handle,
            json!({ "janus": "message", "body": { "request": "start" }, "jsep": jsep }),
        )?;
        let mut terms = agreed_terms(&offer.media, Ssrc(fastrand::u32(..)));
        terms.handshake = Some(self.network.handshake(&ice, media)?);
        Ok(Some(Joined { id: session, peers: vec![Peer::new(socket, terms)], events: None }))
    }

    fn usage(&self) -> Result<Usage> {
        self.process.usage()
    }
}
