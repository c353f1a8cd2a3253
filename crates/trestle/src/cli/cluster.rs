//! `trestle cluster nodes`

use anyhow::Result;
use serde_json::Value;
use ureq::http::Method;

use super::client::Client;
use super::table::{Column, Format, measure, plain};

const COLUMNS: &[Column] = &[
    Column("ID", |node| plain(&node["id"])),
    Column("URL", |node| plain(&node["url"])),
    Column("VERSION", |node| plain(&node["version"])),
    Column("LEGS", |node| format!("{}/{}", node["legs"], node["max_legs"])),
    Column("LOAD", |node| measure(node["load"].as_f64().map(|share| share * 100.0), "%")),
    Column("STATE", state),
];

fn state(node: &Value) -> String {
    let health = if node["reachable"] == true { "up" } else { "unreachable" };
    let flags = ["overloaded", "draining", "own"].into_iter().filter(|flag| node[flag] == true);
    Vec::from_iter([health].into_iter().chain(flags)).join(",")
}

pub(super) fn nodes(client: &Client, format: &Format) -> Result<()> {
    format.print(&client.json(Method::GET, "/v1/nodes", Value::Null)?, COLUMNS)
}
