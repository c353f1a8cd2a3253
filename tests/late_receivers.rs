//! A receiver that can ask for nothing, and whose port opens after its key frame has gone by.

use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use trestle_wire::rtcp::{self, Feedback, Packet};

use crate::support::cluster::in_namespace;
use crate::support::*;

const FRAME_INTERVAL: Duration = Duration::from_millis(33);

/// A sender that makes a key frame only when it is asked, and a viewer that has listened all along.
struct Call {
    bridge: Bridge,
    sender: Peer,
    witness: Peer,
    /// The frames of the capture, up to its second key frame.
    frames: Vec<Vec<Vec<u8>>>,
    next: usize,
    numbers: Renumbered,
    timestamp: u32,
}

impl Call {
    fn start() -> Self {
        let bridge = Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0")]);
        let witness = Peer::join(&bridge, "recvonly");
        let sender = Peer::join(&bridge, "sendonly, rtcp-fb:96 nack pli");
        sender.rtcp.set_nonblocking(true).unwrap();
        let frames = l1t3()[..181].to_vec();
        let numbers = Renumbered::after(&frames[0][0]);
        Self { bridge, sender, witness, frames, next: 0, numbers, timestamp: 0 }
    }

    fn add_receiver(&self, host: IpAddr, port: u16) {
        let offer = offer(host, &video(port, "recvonly"));
        self.bridge.sdp("POST", "/v1/conferences/a/legs", &offer).expect(201);
    }

    /// Sends for a while, and returns how often it was asked for a key frame.
    fn run(&mut self, time: Duration) -> usize {
        let (end, mut requests, mut buffer) = (Instant::now() + time, 0, [0; 1500]);
        while Instant::now() < end {
            while let Ok(len) = self.sender.rtcp.recv(&mut buffer) {
                rtcp::parse(&buffer[..len], |packet| {
                    if let Ok(Packet::Feedback { message: Feedback::Pli { .. }, .. }) = packet {
                        (requests, self.next) = (requests + 1, 0);
                    }
                });
            }
            let mut frame = self.numbers.next(&self.frames[self.next]);
            (self.next, self.timestamp) = (self.next + 1, self.timestamp + 2970);
            for packet in &mut frame {
                packet[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
            }
            self.sender.send(&frame);
            std::thread::sleep(FRAME_INTERVAL);
        }
        requests
    }

    /// Checks that a closed port costs no key frames, and that the player that `open` starts gets one.
    fn serves_a_late<T>(&mut self, open: impl FnOnce() -> T) {
        self.run(Duration::from_secs(1));
        assert_eq!(self.run(Duration::from_millis(2500)), 0);
        let _player = open();
        assert_eq!(self.run(Duration::from_secs(2)), 1);
        assert_eq!(self.run(Duration::from_secs(2)), 0);
        assert!(self.witness.frame().key);
        let metrics = self.bridge.metrics();
        assert_eq!(metrics["trestle_packets_dropped_total{reason=\"send_failed\"}"], 0.0);
    }
}

#[test]
fn a_player_that_starts_late_is_sent_a_key_frame_within_two_seconds() {
    for host in ["127.0.0.1", "::1"] {
        let (mut call, host, port) = (Call::start(), host.parse().unwrap(), free_port());
        call.add_receiver(host, port);
        call.serves_a_late(|| std::net::UdpSocket::bind((host, port)).unwrap());
    }
}

#[test]
fn so_is_one_on_a_host_that_sends_one_icmp_error_a_second() {
    in_namespace(|| {
        let mut call = Call::start();
        call.add_receiver([10, 9, 1, 2].into(), 5000);
        let script = "import socket, signal, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
print(flush=True)
signal.sigwait([signal.SIGUSR1])
ports = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(2)]
[port.bind(('10.9.1.2', 5000 + n)) for n, port in enumerate(ports)]
time.sleep(30)";
        let mut command = Command::new("nsenter");
        command.args(["--net=/run/netns/node1", "python3", "-c", script]);
        let mut player = Process::spawn(command.stdout(Stdio::piped()));
        BufReader::new(player.0.stdout.take().unwrap()).lines().next();
        call.serves_a_late(|| cluster::sh(&format!("kill -USR1 {}", player.0.id())));
    });
}
