//! Three nodes, each in a network namespace of its own, and a Redis. The test's namespace routes between them.

use std::ffi::OsStr;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Bridge, Peer, Process, TOKEN, Value, eventually, json};

/// The address of the test, and of Redis.
pub(crate) const HOST: &str = "10.9.0.1";
pub(crate) const REDIS: &str = "redis://10.9.0.1";

const INSIDE: &str = "TRESTLE_TEST_NAMESPACE";

#[track_caller]
pub(crate) fn sh(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs the present test once more, in namespaces that end with it, and there runs `test`.
pub(crate) fn in_namespace(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        sh(&format!(
            "mount -t tmpfs none /run; ip link set lo up; ip address add {HOST}/32 dev lo; echo 1 >/proc/sys/net/ipv4/ip_forward
            for n in 1 2 3; do
                ip netns add node$n; ip link add to$n type veth peer name out netns node$n
                ip address add 10.9.$n.1/24 dev to$n; ip link set to$n up
                ip -n node$n address add 10.9.$n.2/24 dev out; ip -n node$n link set out up; ip -n node$n link set lo up
                ip -n node$n route add default via 10.9.$n.1
            done"
        ));
        return test();
    }
    let mut again = Command::new("unshare");
    again.args(["-rnmpf", "--mount-proc", "--kill-child"]).arg(std::env::current_exe().unwrap());
    again
        .args([
            "--exact",
            std::thread::current().name().unwrap(),
            "--nocapture",
            "--include-ignored",
        ])
        .env(INSIDE, "1");
    let output =
        again.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin:/sbin").output().unwrap();
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains("1 passed")
    );
}

/// `redis-NAME`, or with `TRESTLE_TEST_REDIS=valkey` that server's program.
fn program(name: &str) -> Command {
    let flavour = std::env::var("TRESTLE_TEST_REDIS").unwrap_or("redis".into());
    Command::new(format!("{flavour}-{name}"))
}

/// A server or a sentinel.
pub(crate) struct Redis {
    process: Process,
    directory: TempDir,
    kind: &'static str,
    port: u16,
}

impl Redis {
    pub(crate) fn start() -> Self {
        Self::with("server", 6379, "")
    }

    pub(crate) fn with(kind: &'static str, port: u16, settings: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let usual = format!("bind {HOST}\nport {port}\nprotected-mode no\n");
        let saves = if kind == "server" { "save \"\"\nrepl-diskless-sync-delay 0\n" } else { "" };
        std::fs::write(directory.path().join("conf"), usual + saves + settings).unwrap();
        Self { process: Self::run(kind, port, &directory), directory, kind, port }
    }

    fn run(kind: &str, port: u16, directory: &TempDir) -> Process {
        let process = Process::spawn(
            program(kind).arg("./conf").current_dir(directory).stdout(Stdio::null()),
        );
        eventually("Redis answers", || {
            sh(&format!("redis-cli -h {HOST} -p {port} ping || true"))
                .contains("PONG")
                .then_some(())
        });
        process
    }

    pub(crate) fn ask(&self, command: &str) -> String {
        sh(&format!("redis-cli -h {HOST} -p {} {command}", self.port)).trim().to_owned()
    }

    /// The same with arguments that no shell reads.
    pub(crate) fn command(&self, arguments: &[&str]) {
        let mut client = Command::new("redis-cli");
        client.args(["-e", "-h", HOST, "-p", &self.port.to_string()]).args(arguments);
        assert!(client.output().unwrap().status.success(), "{arguments:?}");
    }

    pub(crate) fn signal(&self, name: &str) {
        sh(&format!("kill -{name} {}", self.process.0.id()));
    }

    pub(crate) fn kill(&mut self) {
        self.process.0.kill().unwrap();
        self.process.0.wait().unwrap();
    }

    /// With what it was last told to `save`, or else empty.
    pub(crate) fn start_again(&mut self) {
        self.process = Self::run(self.kind, self.port, &self.directory);
    }
}

/// A bridge in the namespace of node `n`, from 1 to 3.
pub(crate) fn node(n: usize, variables: &[(&str, &str)]) -> Bridge {
    node_of(None, n, variables)
}

/// The same, of another `program` if one is given.
pub(crate) fn node_of(program: Option<&OsStr>, n: usize, variables: &[(&str, &str)]) -> Bridge {
    Bridge::launch(|command| {
        let (mut wrapped, ip) = (Command::new("nsenter"), format!("10.9.{n}.2"));
        wrapped
            .arg(format!("--net=/run/netns/node{n}"))
            .arg(program.unwrap_or(command.get_program()))
            .args(["serve", "--log-format", "json"]);
        wrapped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        for (name, port) in
            [("TRESTLE_ADMIN", 8081), ("TRESTLE_HTTP", 8080), ("TRESTLE_MEDIA", 10000)]
        {
            wrapped.env(name, format!("{ip}:{port}"));
        }
        wrapped.envs([
            ("TRESTLE_ADMIN_TOKEN", TOKEN),
            ("TRESTLE_REDIS", REDIS),
            ("TRESTLE_WORKERS", "2"),
        ]);
        wrapped.envs(variables.iter().copied());
        *command = wrapped;
    })
}

/// Three nodes with trunks between all, and the conference `a`.
pub(crate) fn cluster(variables: &[(&str, &str)]) -> (Redis, [Bridge; 3]) {
    let (redis, nodes) = (Redis::start(), [1, 2, 3].map(|n| node(n, variables)));
    nodes.iter().for_each(|node| node.await_metric("cluster_trunks", |trunks| trunks == 2.0));
    nodes[0].json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
    (redis, nodes)
}

impl Bridge {
    pub(crate) fn peer(&self, attributes: &str) -> Peer {
        Peer::join_from(self, HOST, "", attributes)
    }

    pub(crate) fn node_id(&self) -> String {
        let nodes = self.get("/v1/nodes");
        nodes.as_array().unwrap().iter().find(|node| node["own"] == true).unwrap()["id"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// The ids of its conferences.
    pub(crate) fn conference_ids(&self) -> Value {
        self.get("/v1/conferences").as_array().unwrap().iter().map(|it| it["id"].clone()).collect()
    }

    /// The status that `token` gets for conference `a`.
    pub(crate) fn status_of(&self, token: &str) -> u16 {
        self.with_token(token, "GET", "/info/a", json!({})).status
    }

    /// The ids of the legs of `a`, if it can tell.
    pub(crate) fn leg_ids(&self) -> Option<Vec<String>> {
        let legs = self.call("GET", "/v1/conferences/a/legs").json();
        Some(legs.as_array()?.iter().map(|leg| leg["id"].as_str().unwrap().to_owned()).collect())
    }
}
