//! Writes the offers of ffmpeg, ffplay and GStreamer, which cannot write their own.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::sdp::{Description, Direction, Format, Host, Media};
use ureq::http::Method;

use super::client::Client;
use super::leg::{legs_path, with_options};
use super::print;

/// The port that an offer gives when it has nowhere to receive.
const DISCARD_PORT: u16 = 9;

/// Where to look for free ports: below those that the kernel hands out, above the bridge's default.
const RECEIVER_PORTS: std::ops::Range<u16> = 30_000..32_000;

#[derive(Args)]
struct Peer {
    conference: String,
    /// The name that other participants see
    #[arg(long)]
    name: Option<String>,
    /// Add Opus audio as well as VP8 video
    #[arg(long)]
    audio: bool,
    /// The IP address of the machine that the tool runs on [default: this one]
    #[arg(long, value_name = "IP")]
    host: Option<IpAddr>,
}

#[derive(Args)]
pub(super) struct Sender {
    #[command(flatten)]
    peer: Peer,
    /// Take the first host that sends, for a sender behind NAT
    #[arg(long)]
    latch: bool,
}

#[derive(Args)]
pub(super) struct Receiver {
    #[command(flatten)]
    peer: Peer,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = "receiver.sdp")]
    sdp: PathBuf,
    /// The first of the ports that the tool listens on, two for each stream [default: free ones]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1024..=65532))]
    port: Option<u16>,
}

impl Peer {
    /// The address from which this machine reaches the bridge, unless another was given.
    fn host(&self, client: &Client) -> Result<IpAddr> {
        if let Some(host) = self.host {
            return Ok(host);
        }
        let anywhere = if client.address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let probe = UdpSocket::bind(anywhere)?;
        probe.connect(client.address)?;
        Ok(probe.local_addr()?.ip())
    }

    fn offer(&self, host: IpAddr, direction: Direction, port: impl Fn(u16) -> u16) -> Description {
        let formats = [(Codec::Vp8, 96), (Codec::Opus, 111)];
        let media =
            formats.into_iter().zip(0..=u16::from(self.audio)).map(|((codec, number), index)| {
                Media {
                    media: codec.kind().name().into(),
                    port: port(index),
                    protocol: "RTP/AVP".into(),
                    formats: vec![Format::new(codec, number)],
                    address: Some(Host::Ip(host)),
                    direction,
                    ..Media::default()
                }
            });
        Description { media: media.collect(), ..Description::default() }
    }

    /// Returns the leg's id and the answer.
    fn join(
        &self,
        client: &Client,
        offer: &Description,
        latch: bool,
    ) -> Result<(String, Description)> {
        let path = with_options(legs_path(&self.conference), latch, self.name.as_deref());
        let (answer, leg) = client.offer(Method::POST, &path, offer.to_string())?;
        Ok((leg.context("the bridge did not name the leg")?, answer.parse()?))
    }
}

impl Sender {
    pub(super) fn add(self, client: &Client) -> Result<()> {
        let offer = self.peer.offer(self.peer.host(client)?, Direction::SendOnly, |_| DISCARD_PORT);
        let (leg, answer) = self.peer.join(client, &offer, self.latch)?;
        let (mut places, mut inputs, mut outputs) = (String::new(), String::new(), String::new());
        for (index, media) in answer.media.iter().enumerate() {
            let (Some(Host::Ip(ip)), [format, ..]) = (&media.address, &media.formats[..]) else {
                bail!("the bridge rejected the {} m-line", media.media);
            };
            let (to, number) = (SocketAddr::new(*ip, media.port), format.payload_type);
            // ffmpeg cannot be asked for a key frame, so it makes one each second for late joiners.
            let (input, encoder) = match media.kind() {
                Some(Kind::Audio) => ("sine", "-c:a libopus"),
                _ => (
                    "testsrc2=size=640x360:rate=30",
                    "-c:v libvpx -threads 1 -deadline realtime -cpu-used 8 -b:v 1M -g 30",
                ),
            };
            places += &format!("#   {} as payload type {number} to {to}\n", format.name);
            inputs += &format!(" -re -f lavfi -i {input}");
            outputs += &format!(
                " \\\n  -map {index} {encoder} -payload_type {number} -pkt_size 1200 -f rtp 'rtp://{to}'"
            );
        }
        print(format_args!(
            "# Added leg {leg}. Send\n{places}# For example:\nffmpeg{inputs}{outputs}"
        ))
    }
}

impl Receiver {
    pub(super) fn add(self, client: &Client) -> Result<()> {
        let host = self.peer.host(client)?;
        let first = self.port.map_or_else(|| free_ports(host), Ok)?;
        let mut offer = self.peer.offer(host, Direction::RecvOnly, |index| first + 2 * index);
        let request = offer.clone();
        // GStreamer reads a file's direction as the sender's, and would skip a `recvonly` stream.
        offer.media.iter_mut().for_each(|media| media.direction = Direction::SendRecv);
        let file = self.sdp.display();
        std::fs::write(&self.sdp, offer.to_string())
            .with_context(|| format!("cannot write {file}"))?;
        let (leg, _) = self.peer.join(client, &request, false).inspect_err(|_| {
            let _ = std::fs::remove_file(&self.sdp);
        })?;
        let quoted = file.to_string().replace('\'', r"'\''");
        print(format_args!(
            "# Added leg {leg}. It receives on port {first}. To watch:\n\
             ffplay -protocol_whitelist file,udp,rtp -fflags nobuffer -i '{quoted}'"
        ))
    }
}

/// Four free ports in a row, from a random place so that two files written in turn do not clash.
fn free_ports(host: IpAddr) -> Result<u16> {
    let is_free = |port| UdpSocket::bind((host, port)).is_ok();
    let mut candidates = std::iter::repeat_with(|| fastrand::u16(RECEIVER_PORTS) & !3).take(100);
    candidates.find(|&first| (first..first + 4).all(is_free)).with_context(|| {
        format!("found no free ports on {host}; if that is another machine, give --port")
    })
}
