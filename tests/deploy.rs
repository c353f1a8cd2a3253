//! The files of `deploy/`, against a real Prometheus. The slow checks are in `deploy/check`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

/// A small meeting in which one link is lossy, so that every histogram gets samples.
const LOAD: &str = "
warm_up = 0
seconds = 60
[[group]]
count = 3
video = 'l1t3'
audio = true
video_slots = 2
audio_slots = 2
[[group]]
name = 'lossy'
count = 1
video_slots = 1
audio_slots = 1
link = { loss_percent = 3, delay_ms = 20 }
";

fn deployed(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy").join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(deployed(name)).unwrap()
}

#[track_caller]
fn passes(command: &mut Command) {
    let output = command.output().unwrap_or_else(|e| panic!("cannot run {command:?}: {e}"));
    let text = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&text));
}

struct Prometheus {
    _process: Process,
    address: String,
    agent: ureq::Agent,
}

impl Prometheus {
    /// Runs the deployed config, aimed at this bridge and in a hurry.
    fn scraping(bridge: &Bridge) -> Self {
        let config = read("prometheus/prometheus.yml")
            .replace("127.0.0.1:8081", bridge.address("admin"))
            .replace("15s", "1s");
        fs::write(bridge.path("prometheus.yml"), config).unwrap();
        fs::write(bridge.path("alerts.yml"), read("prometheus/alerts.yml")).unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let process = bridge.shell(&format!(
            "prometheus --config.file prometheus.yml --storage.tsdb.path tsdb --log.level error --web.listen-address {address}"
        ));
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = agent.timeout_global(Some(PATIENCE)).build().into();
        let prometheus = Self { _process: process, address, agent };
        eventually("Prometheus is ready", || prometheus.get("rules", &[]));
        prometheus
    }

    /// Nothing while it starts.
    fn get(&self, route: &str, query: &[(&str, &str)]) -> Option<Value> {
        let request = self.agent.get(format!("http://{}/api/v1/{route}", self.address));
        let reply = request.query_pairs(query.iter().copied()).call().ok()?;
        let text = reply.into_body().read_to_string().ok()?;
        let mut reply: Value = serde_json::from_str(&text).ok()?;
        assert_eq!(reply["status"], "success", "{query:?}: {text}");
        Some(reply["data"].take())
    }

    /// A quantile of no samples is NaN, which draws nothing and so does not count.
    #[track_caller]
    fn await_data(&self, query: &str) {
        eventually(&format!("there is data for {query}"), || {
            let data = self.get("query", &[("query", query)])?;
            data["result"]
                .as_array()?
                .iter()
                .any(|series| series["value"][1] != "NaN")
                .then_some(())
        });
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The bridge's metrics that an expression names, each with its label matchers.
fn selectors(expression: &str) -> impl Iterator<Item = &str> {
    expression.match_indices("trestle_").map(|(start, _)| {
        let rest = &expression[start..];
        let name = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        &rest[..if rest[name..].starts_with('{') { rest.find('}').unwrap() + 1 } else { name }]
    })
}

#[test]
fn a_loaded_bridge_gives_data_to_every_panel_and_alert() {
    let bridge = Bridge::with(&[("TRESTLE_WORKERS", "1")]);
    let tester = Path::new(env!("CARGO_BIN_EXE_trestle")).with_file_name("trestle-load");
    assert!(tester.exists(), "{tester:?} is missing; run `cargo build` first");
    fs::write(bridge.path("load.toml"), LOAD).unwrap();
    let _load = Process::spawn(
        Command::new(tester)
            .args(["run", "load.toml", "--quiet", "--admin", bridge.address("admin")])
            .env("TRESTLE_ADMIN_TOKEN", TOKEN)
            .current_dir(bridge.directory.path()),
    );
    let prometheus = Prometheus::scraping(&bridge);
    prometheus.await_data(r#"up{job="trestle"} == 1"#);
    prometheus.await_data(r#"rate(trestle_packets_sent_total{type="rtp"}[5s]) > 100"#);

    let dashboard: Value = serde_json::from_str(&read("grafana/dashboard.json")).unwrap();
    for panel in list(&dashboard["panels"]).iter().filter(|panel| panel["type"] != "row") {
        assert!(!list(&panel["targets"]).is_empty(), "{panel}");
        for target in list(&panel["targets"]) {
            let query = target["expr"].as_str().unwrap();
            let query = query.replace("$instance", bridge.address("admin"));
            prometheus.await_data(&query.replace("$__rate_interval", "1m"));
        }
    }
    let bridges = dashboard["templating"]["list"][1]["query"].as_str().unwrap();
    prometheus.await_data(selectors(bridges).next().unwrap());

    let rules = eventually("every rule has been evaluated", || {
        let rules = prometheus.get("rules", &[])?["groups"][0]["rules"].as_array()?.clone();
        rules.iter().all(|rule| rule["health"] == "ok").then_some(rules)
    });
    let unit_tests = read("prometheus/alerts.test.yml");
    for rule in rules {
        selectors(rule["query"].as_str().unwrap()).for_each(|name| prometheus.await_data(name));
        assert!(unit_tests.contains(&format!("alertname={}", rule["name"])), "untested: {rule}");
    }
}

#[test]
fn promtool_finds_no_new_fault_in_the_metrics() {
    let bridge = Bridge::start();
    let metrics = bridge.request("admin", "GET", "/metrics", &[], b"").expect(200).text;
    fs::write(bridge.path("metrics"), metrics).unwrap();
    let output = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(File::open(bridge.path("metrics")).unwrap())
        .output()
        .expect("cannot run promtool");
    let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{report}");
}

#[test]
fn each_alert_fires_for_its_fault_and_not_for_a_near_miss() {
    let promtool = || Command::new("promtool");
    passes(promtool().args(["check", "config"]).arg(deployed("prometheus/prometheus.yml")));
    passes(promtool().args(["test", "rules"]).arg(deployed("prometheus/alerts.test.yml")));
}

#[test]
fn the_sample_configs_are_valid() {
    let state = tempfile::tempdir().unwrap();
    for name in ["config/trestle.toml", "kubernetes/trestle.toml"] {
        let mut check = trestle();
        check.args(["check", "--config"]).arg(deployed(name));
        check.args(["--admin", "localhost:0", "--http", "localhost:0", "--media", ":0"]);
        passes(check.arg("--state-dir").arg(state.path()));
    }
}

#[test]
fn the_dashboard_counts_a_clusters_conferences_once_and_each_lone_bridges() {
    let dashboard: Value = serde_json::from_str(&read("grafana/dashboard.json")).unwrap();
    let panel = list(&dashboard["panels"]).iter().find(|panel| panel["title"] == "Conferences");
    let query = panel.unwrap()["targets"][0]["expr"].as_str().unwrap();
    let bridges = [("node1", 1, 3), ("node2", 1, 3), ("lone1", 0, 10), ("lone2", 0, 10)];
    let series = bridges.into_iter().flat_map(|(name, clustered, conferences)| {
        [("cluster_enabled", clustered), ("conferences", conferences)].map(|(metric, value)| {
            json!({"series": format!("trestle_{metric}{{instance='{name}'}}"), "values": value.to_string()})
        })
    });
    let cases = [("node.", 3), ("lone.", 20), (".*", 23)].map(|(chosen, value)| {
        json!({"expr": query.replace("$instance", chosen), "exp_samples": [{"labels": "{}", "value": value}]})
    });
    let test = json!({"interval": "1m", "input_series": Vec::from_iter(series), "promql_expr_test": cases});
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, json!({"tests": [test]}).to_string()).unwrap();
    passes(Command::new("promtool").args(["test", "rules"]).arg(file.path()));
}
