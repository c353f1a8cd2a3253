//! The driver against libre's BFCP, in both roles and versions, over UDP and TCP.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::support::*;

const CASES: [(&str, u8); 4] = [("udp", 2), ("udp", 1), ("tcp", 1), ("tcp", 2)];

fn compile(folder: &TempDir) -> PathBuf {
    let program = folder.path().join("libre_peer");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/floor/libre_peer.c");
    let cc = std::process::Command::new("cc").args([source, "-lre", "-o"]).arg(&program).output();
    let cc = cc.expect("cc is installed");
    assert!(cc.status.success(), "is libre-dev installed? {}", String::from_utf8_lossy(&cc.stderr));
    program
}

struct Peer {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    is_udp: bool,
}

impl Peer {
    /// Starts the peer in `role`, and the bridge in the other.
    async fn start(program: &Path, role: &str, transport: &str, version: u8) -> (Self, Floor) {
        let is_udp = transport == "udp";
        let (port, socket) = if is_udp {
            let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
            (socket.local_addr().unwrap().port(), Socket::Udp(socket))
        } else {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            (listener.local_addr().unwrap().port(), Socket::Tcp(listener))
        };
        let mut child = Command::new(program)
            .args([role, transport, &version.to_string(), &port.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut peer = Self { child, lines, is_udp };
        let mut offered = format!("{} {transport}/BFCP *, a=bfcpver:{version}", peer.line().await);
        if role == "server" {
            offered += &format!(", a=setup:passive, {SERVES}");
        }
        (peer, Floor::start(terms(&offered), socket, vec![[127, 0, 0, 1].into()]).unwrap())
    }

    async fn line(&mut self) -> String {
        soon(self.lines.next_line()).await.unwrap().expect("the peer runs")
    }

    async fn expect(&mut self, lines: &[&str]) {
        for line in lines {
            assert_eq!(self.line().await, *line);
        }
    }

    async fn command(&mut self, command: u8, lines: &[&str]) {
        self.child.stdin.as_mut().unwrap().write_u8(command).await.unwrap();
        self.expect(lines).await;
    }

    async fn notify(&mut self, command: u8, ack: &str) {
        self.command(command, &[ack][..usize::from(self.is_udp)]).await;
    }

    async fn expect_end(&mut self) {
        self.expect(&[if self.is_udp { "Goodbye" } else { "closed" }]).await;
    }
}

#[tokio::test]
async fn libres_client_gets_the_floor_and_loses_it() {
    const GRANT: [&str; 2] = ["FloorRequestStatus Pending", "FloorRequestStatus Granted"];
    let folder = TempDir::new().unwrap();
    let program = compile(&folder);
    for (transport, version) in CASES {
        let (mut peer, floor) = Peer::start(&program, "client", transport, version).await;
        peer.command(b'h', &["HelloAck"]).await;
        peer.command(b'w', &["Error 6"]).await;
        peer.command(b'r', &GRANT).await;
        until_presenting(&floor, true).await;
        peer.command(b'u', &["UserStatus Granted to 7"]).await;
        peer.command(b'l', &["FloorRequestStatus Released"]).await;
        until_presenting(&floor, false).await;

        peer.command(b'r', &GRANT).await;
        floor.set_others_presenting(true);
        peer.expect(&["FloorRequestStatus Revoked", "FloorStatus Granted to 8"]).await;
        floor.set_others_presenting(false);
        peer.expect(&["FloorStatus Released to 8"]).await;
        peer.command(b'g', &["GoodbyeAck"]).await;
        drop(floor);
        peer.expect_end().await;
    }
}

#[tokio::test]
async fn libres_server_grants_the_floor_and_takes_it() {
    let folder = TempDir::new().unwrap();
    let program = compile(&folder);
    for (transport, version) in CASES {
        let (mut peer, floor) = Peer::start(&program, "server", transport, version).await;
        peer.expect(&["Hello", "FloorQuery"]).await;
        // Once this is seen, so has the response to the query been.
        peer.notify(b't', "FloorStatusAck").await;
        until_presenting(&floor, true).await;
        floor.set_others_presenting(true);
        peer.expect(&["FloorRequest"]).await;
        until_presenting(&floor, false).await;

        peer.notify(b'v', "FloorRequestStatusAck").await;
        peer.notify(b't', "FloorStatusAck").await;
        until_presenting(&floor, true).await;
        peer.notify(b'f', "FloorStatusAck").await;
        peer.expect(&["FloorRequest"]).await;
        floor.set_others_presenting(false);
        peer.expect(&["FloorRelease 40"]).await;
        drop(floor);
        peer.expect_end().await;
    }
}
