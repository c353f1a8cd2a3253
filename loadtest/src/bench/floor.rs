//! The least that any server must do: copy one stream to each viewer, and decide nothing.
//!
//! It is a process of its own, with the same sender and viewers as the others. It prints its
//! address, and reads a line with the address and key of each viewer.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Stdio;
use std::sync::mpsc::channel;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tempfile::TempDir;
use trestle_engine::socket::{Destination, SendBatch};
use trestle_transport::sdes;
use trestle_transport::srtp::{MasterKey, Profile, Sealer};
use trestle_wire::rtp::{self, FIXED_HEADER_LEN};
use trestle_wire::sdp::Crypto;

use super::lab::Lab;
use super::plain_sender;
use crate::peer::security::Keys;
use crate::peer::{Peer, Terms};
use crate::scenario::Group;
use crate::server::negotiate::Network;
use crate::server::process::Process;
use crate::server::{Joined, Server, Usage};

/// What the tester's WebRTC legs agree on with Trestle.
const CIPHER: Profile = Profile::Aes256Gcm;

const MTU: usize = 1500;

/// The P bit of an RTP header's first byte.
const PADDED: u8 = 0x20;

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Mode {
    /// One `sendto` for each packet
    Sendto,
    /// Encrypt, and one `sendto` for each packet
    Encrypt,
    /// Encrypt, and send each frame as a GSO train, many in one `sendmmsg`
    Trains,
}

fn read_viewer(line: &str) -> Option<(SocketAddr, Sealer)> {
    let [address, suite, parameters] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    let key = sdes::read(&Crypto { tag: 1, suite: suite.into(), parameters: parameters.into() })?;
    Some((address.parse().ok()?, Sealer::new(&key)))
}

/// Runs until its standard input is closed.
pub(crate) fn serve(mode: Mode) -> Result<()> {
    let socket = trestle_engine::socket::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    socket.set_nonblocking(false)?;
    println!("{}", socket.local_addr()?);
    let (announce, newcomers) = channel();
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            let _ = announce.send(read_viewer(&line));
        }
        std::process::exit(0)
    });

    let (mut viewers, mut batch, mut buffer) = (Vec::new(), SendBatch::new(MTU), [0; MTU]);
    let (mut held, mut index) = (Vec::new(), 0u64);
    loop {
        let len = socket.recv(&mut buffer)?;
        let header = rtp::Packet::parse(&buffer[..len])?.header;
        index += u64::from(header.sequence_number.wrapping_sub(index as u16));
        viewers.extend(newcomers.try_iter().flatten());
        held.push((buffer[..len].to_vec(), index));
        let seal = |sealer: &Sealer, (packet, index): &(Vec<u8>, u64), out: &mut Vec<u8>| {
            let start = out.len();
            out.extend_from_slice(packet);
            sealer.seal_rtp(out, start, FIXED_HEADER_LEN, header.ssrc, *index);
        };
        match mode {
            Mode::Sendto => viewers.iter().for_each(|(to, _)| drop(socket.send_to(&held[0].0, to))),
            Mode::Encrypt => {
                let mut out = Vec::with_capacity(MTU);
                for (to, sealer) in &viewers {
                    out.clear();
                    seal(sealer, &held[0], &mut out);
                    let _ = socket.send_to(&out, to);
                }
            }
            Mode::Trains if !header.marker => continue,
            Mode::Trains => {
                // A train's packets must be of one length, and the first ones are a byte shorter.
                for (packet, _) in held.iter_mut().filter(|(packet, _)| packet.len() + 1 == len) {
                    packet[0] |= PADDED;
                    packet.push(1);
                }
                for (to, sealer) in &viewers {
                    let destination = destination(&socket, *to);
                    if batch.is_full_for(destination) {
                        batch.flush(drop);
                    }
                    for packet in &held {
                        batch.push(destination, None, |out| seal(sealer, packet, out));
                    }
                }
                batch.flush(drop);
            }
        }
        held.clear();
    }
}

fn destination(socket: &UdpSocket, to: SocketAddr) -> Destination {
    Destination { socket: socket.as_raw_fd(), to, from: None }
}

/// The benchmark's end of such a process.
pub(super) struct Floor {
    mode: Mode,
    address: SocketAddr,
    network: Network,
    process: Process,
}

impl Floor {
    pub(super) fn start(lab: &Lab, mode: Mode) -> Result<Self> {
        let name = mode.to_possible_value().context("a mode has no name")?;
        let mut command = lab.server(std::env::current_exe()?, false);
        command.args(["floor", name.get_name()]).stdin(Stdio::piped());
        let mut process = Process::spawn(&mut command, TempDir::new()?)?;
        let address = process.wait_for(|log| log.strip_suffix('\n')?.parse().ok())?;
        Ok(Self { mode, address, network: Network::towards(address, false)?, process })
    }
}

impl Server for Floor {
    fn join(&self, _: &str, group: &Group) -> Result<Option<Joined>> {
        if let Some(video) = group.video {
            return plain_sender(&self.network, self.address, video).map(Some);
        }
        let (socket, key) = (self.network.bind()?, MasterKey::random(CIPHER));
        self.network.connect(&socket, self.address)?;
        let Crypto { suite, parameters, .. } = sdes::write(1, &key);
        let mut input = self.process.child.stdin.as_ref().context("the floor has no input")?;
        writeln!(input, "{} {suite} {parameters}", socket.local_addr()?)?;
        let keys = (self.mode != Mode::Sendto).then(|| Keys::new(&key, &key));
        let peer = Peer::new(socket, Terms { keys, ..Terms::default() });
        Ok(Some(Joined { id: String::new(), peers: vec![peer], events: None }))
    }

    fn usage(&self) -> Result<Usage> {
        self.process.usage()
    }
}
