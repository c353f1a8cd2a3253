//! Starts a bridge, and talks to it.

mod client;
pub(crate) mod cluster;
mod guest;
mod peer;

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub(crate) use client::{Client, Way};
pub(crate) use peer::{Peer, Renumbered, data_of, l1t3, offer, video};
pub(crate) use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::http::{HeaderMap, Request};

pub(crate) use guest::Guest;

pub(crate) const TOKEN: &str = "test-token";

/// Only a failing test waits this long, so it can be generous to a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// Asks until there is an answer.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A process that ends with the test.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let name = command.get_program().to_owned();
        Self(
            command
                .stdin(Stdio::null())
                .spawn()
                .unwrap_or_else(|e| panic!("cannot run {name:?}: {e}")),
        )
    }

    #[track_caller]
    pub(crate) fn succeeds(&mut self) {
        assert!(eventually("a process ends", || self.0.try_wait().unwrap()).success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The program, with nothing of the environment's own settings.
pub(crate) fn trestle() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_trestle"));
    command.env_clear();
    command
}

/// Ports that no other bridge of this run has, below those that the kernel hands out.
pub(crate) fn port_range(ports: u16) -> String {
    static NEXT: AtomicU16 = AtomicU16::new(12_000);
    let first = NEXT.fetch_add(ports, Ordering::Relaxed);
    format!("{first}-{}", first + ports - 1)
}

/// One such port. Packets for the legs that other tests have abandoned never come to it.
pub(crate) fn free_port() -> u16 {
    port_range(2)[..5].parse().unwrap()
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Reply {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {}", self.text))
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    /// Checks that this is a problem whose detail holds `words`.
    #[track_caller]
    pub(crate) fn problem(self, status: u16, words: &str) {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, "application/problem+json"),
            "{}",
            self.text
        );
        assert!(self.json()["detail"].as_str().unwrap().contains(words), "{}", self.text);
    }
}

pub(crate) struct Bridge {
    pub(crate) process: Process,
    pub(crate) directory: TempDir,
    /// The line of the log that says where it listens.
    pub(crate) ready: Value,
    agent: ureq::Agent,
    command: Command,
}

impl Bridge {
    /// A bridge with the conference `a`.
    pub(crate) fn start() -> Self {
        Self::with(&[])
    }

    /// The same, with these variables set over the usual ones.
    pub(crate) fn with(variables: &[(&str, &str)]) -> Self {
        let bridge = Self::launch(|command| {
            command.env("TRESTLE_ADMIN_TOKEN", TOKEN).env("TRESTLE_RTP_PORTS", port_range(100));
            command.envs(variables.iter().copied());
        });
        bridge.json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
        bridge
    }

    pub(crate) fn launch(customise: impl FnOnce(&mut Command)) -> Self {
        let (directory, mut command) = (tempfile::tempdir().unwrap(), trestle());
        command.args([
            "serve",
            "--admin",
            "127.0.0.1:0",
            "--http",
            "127.0.0.1:0",
            "--log-format",
            "json",
        ]);
        command
            .env("TRESTLE_STATE_DIR", directory.path().join("state"))
            .env("TRESTLE_MEDIA", format!("127.0.0.1:{}", free_port()));
        customise(&mut command);
        let (process, ready) = Self::run(&mut command, &directory);
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        Self {
            process,
            directory,
            ready,
            command,
            agent: agent.timeout_global(Some(PATIENCE)).build().into(),
        }
    }

    fn run(command: &mut Command, directory: &TempDir) -> (Process, Value) {
        let log = directory.path().join("log");
        let mut process = Process::spawn(command.stderr(File::create(&log).unwrap()));
        let ready = eventually("the bridge is ready", || {
            let log = std::fs::read_to_string(&log).unwrap();
            assert!(process.0.try_wait().unwrap().is_none(), "{log}");
            serde_json::from_str(log.lines().find(|line| line.contains("is ready"))?).ok()
        });
        (process, ready)
    }

    pub(crate) fn signal(&self, name: &str) {
        self.shell(&format!("kill -{name} {}", self.process.0.id())).succeeds();
    }

    pub(crate) fn kill(&mut self) {
        self.process.0.kill().unwrap();
        self.process.0.wait().unwrap();
    }

    /// With the same options and state, once it has ended.
    pub(crate) fn start_again(&mut self) {
        (self.process, self.ready) = Self::run(&mut self.command, &self.directory);
    }

    /// Why another start with the same options and state fails.
    pub(crate) fn refusal(&mut self) -> String {
        let log = self.path("refusal");
        let mut process = Process::spawn(self.command.stderr(File::create(&log).unwrap()));
        assert_eq!(eventually("it gives up", || process.0.try_wait().unwrap()).code(), Some(1));
        std::fs::read_to_string(log).unwrap()
    }

    pub(crate) fn address(&self, listener: &str) -> &str {
        self.ready[listener].as_str().unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Starts a command in the bridge's folder.
    pub(crate) fn shell(&self, line: &str) -> Process {
        Process::spawn(
            Command::new("sh")
                .arg("-c")
                .arg(format!("exec {line}"))
                .current_dir(self.directory.path()),
        )
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }

    pub(crate) fn request(
        &self,
        listener: &str,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Reply {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address(listener)));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let (head, mut body) = self.agent.run(request.body(body).unwrap()).unwrap().into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            text: body.read_to_string().unwrap(),
        }
    }

    pub(crate) fn admin(&self, method: &str, path: &str, content_type: &str, body: &[u8]) -> Reply {
        let bearer = format!("Bearer {TOKEN}");
        self.request(
            "admin",
            method,
            path,
            &[("authorization", &bearer), ("content-type", content_type)],
            body,
        )
    }

    pub(crate) fn json(&self, method: &str, path: &str, body: Value) -> Reply {
        self.admin(method, path, "application/json", body.to_string().as_bytes())
    }

    pub(crate) fn sdp(&self, method: &str, path: &str, offer: &str) -> Reply {
        self.admin(method, path, "application/sdp", offer.as_bytes())
    }

    pub(crate) fn call(&self, method: &str, path: &str) -> Reply {
        self.admin(method, path, "application/json", b"")
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.call("GET", path).expect(200).json()
    }

    /// A join token for conference `a`.
    pub(crate) fn token(&self, body: Value) -> String {
        self.json("POST", "/v1/conferences/a/tokens", body).expect(201).json()["token"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// Each series with its value.
    pub(crate) fn metrics(&self) -> HashMap<String, f64> {
        let text = self.request("admin", "GET", "/metrics", &[], b"").expect(200).text;
        let series = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        series.map(|(name, value)| (name.to_owned(), value.parse().unwrap())).collect()
    }

    #[track_caller]
    pub(crate) fn await_metric(&self, series: &str, holds: impl Fn(f64) -> bool) {
        eventually(series, || holds(self.metrics()[&format!("trestle_{series}")]).then_some(()));
    }

    /// Runs a command of the CLI against this bridge, and returns what it prints.
    #[track_caller]
    pub(crate) fn cli(&self, arguments: &str) -> String {
        let output = self.cli_may_fail(arguments);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub(crate) fn cli_may_fail(&self, arguments: &str) -> std::process::Output {
        let mut command = trestle();
        command.args(arguments.split(' ')).args(["--admin", self.address("admin")]);
        command
            .env("TRESTLE_ADMIN_TOKEN", TOKEN)
            .current_dir(self.directory.path())
            .output()
            .unwrap()
    }
}
