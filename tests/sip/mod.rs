//! The built-in SIP, against a scripted phone, SIPp and Kamailio.

mod access;
mod calls;
mod content;
mod dialling;
mod flows;
mod phone;
mod proxy;
mod recording;
mod restart;
mod stream;

use std::net::SocketAddr;

use crate::support::*;
use phone::{Message, Phone};
use stream::Stream;

const CONFERENCE: &str = "/v1/conferences/a";
const LEGS: &str = "/v1/conferences/a/legs";

/// A bridge whose conference `a` takes calls.
fn bridge(variables: &[(&str, &str)]) -> Bridge {
    let bridge = Bridge::launch(|command| {
        command.env("TRESTLE_ADMIN_TOKEN", TOKEN).env("TRESTLE_RTP_PORTS", port_range(40));
        command
            .env("TRESTLE_SIP", format!("127.0.0.1:{}", free_port()))
            .envs(variables.iter().copied());
    });
    bridge.json("POST", "/v1/conferences", json!({"id": "a", "sip": true})).expect(201);
    bridge
}

fn sip_address(bridge: &Bridge) -> SocketAddr {
    let [admin, sip] =
        ["admin", "sip"].map(|listener| bridge.address(listener).parse::<SocketAddr>().unwrap());
    SocketAddr::new(admin.ip(), sip.port())
}

fn sdp(media: &str) -> String {
    offer([127, 0, 0, 1].into(), media)
}

/// Waits until there are so many legs, and returns them.
#[track_caller]
fn legs(bridge: &Bridge, count: usize) -> Vec<Value> {
    let list = || bridge.get(LEGS).as_array().cloned().filter(|legs| legs.len() == count);
    eventually(&format!("there are {count} legs"), list)
}

fn path_of(leg: &Value) -> String {
    format!("{LEGS}/{}", leg["id"].as_str().unwrap())
}

fn calls_counted(bridge: &Bridge, direction: &str, transport: &str, result: &str) -> f64 {
    bridge.metrics()[&format!(
        r#"trestle_sip_calls_total{{direction="{direction}",result="{result}",transport="{transport}"}}"#
    )]
}

/// A caller with G.711 and DTMF, who is in the conference.
fn caller(bridge: &Bridge) -> (Phone, Stream) {
    caller_at(bridge, "127.0.0.1")
}

fn caller_at(bridge: &Bridge, host: &str) -> (Phone, Stream) {
    let (mut phone, mut voice, before) =
        (Phone::udp_at(host, sip_address(bridge)), Stream::at(host), bridge.get(LEGS));
    voice.aim(&phone.call("a", &offer(host.parse().unwrap(), &voice.audio())), 0);
    legs(bridge, before.as_array().unwrap().len() + 1);
    (phone, voice)
}
