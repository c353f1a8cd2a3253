//! Writes the offers of ffmpeg, ffplay and GStreamer, which cannot write their own.

mod video_format;

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::Value;
use trestle_wire::payload::{Codec, Kind};
use trestle_wire::sdp::{Description, Direction, Format, Host, Media};
use ureq::http::Method;

use super::client::Client;
use super::paths;
use crate::output::print;
use video_format::VideoFormat;

/// The port that an offer gives when it has nowhere to receive.
const DISCARD_PORT: u16 = 9;

/// Where to look for free ports: below those that the kernel hands out, above the bridge's default.
const RECEIVER_PORTS: std::ops::Range<u16> = 30_000..32_000;

/// GStreamer's pipelines after the file, for any format.
const PLAY_VIDEO: &str = "sdpdemux ! decodebin ! videoconvert ! autovideosink";
const PLAY_BOTH: &str = "sdpdemux name=sdp \
    sdp. ! application/x-rtp,media=video ! decodebin ! videoconvert ! autovideosink \
    sdp. ! application/x-rtp,media=audio ! decodebin ! audioconvert ! autoaudiosink";

#[derive(Args)]
struct Peer {
    conference: String,
    /// The name that other participants see
    #[arg(long)]
    name: Option<String>,
    /// Add Opus audio as well as video
    #[arg(long)]
    audio: bool,
    /// The video format: VP8, H264, H265, H263-2000, H263-1998, H263, MP4V-ES or H261 [default: for
    /// a receiver, what most of the conference's senders send; otherwise VP8, if it is carried]
    #[arg(long, value_name = "NAME", value_parser = VideoFormat::named)]
    codec: Option<VideoFormat>,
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

/// The format that a receiver is to get.
struct Choice {
    video: VideoFormat,
    /// Comment lines on what it will not see.
    notes: String,
}

impl Peer {
    /// The address from which this machine reaches the bridge, unless another was given.
    fn host(&self, client: &Client) -> Result<IpAddr> {
        if let Some(host) = self.host {
            return Ok(host);
        }
        let anywhere = if client.address().is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let probe = UdpSocket::bind(anywhere)?;
        probe.connect(client.address())?;
        Ok(probe.local_addr()?.ip())
    }

    /// The formats that the conference carries. Fails if `--codec` is not among them.
    fn carried(&self, client: &Client) -> Result<Vec<VideoFormat>> {
        let conference =
            client.json(Method::GET, &paths::conference(&self.conference), Value::Null)?;
        let carried = VideoFormat::carried_by(&conference);
        if let Some(asked) = self.codec.filter(|asked| !carried.contains(asked)) {
            bail!(
                "this conference carries {}, and not {}; give another --codec, or change its video_codecs",
                conference["video_codecs"],
                asked.name()
            );
        }
        Ok(carried)
    }

    /// An offer with nowhere to receive.
    fn offer(&self, host: IpAddr, direction: Direction, video: VideoFormat) -> Description {
        let line = |kind: Kind, format: Format| Media {
            media: kind.name().into(),
            port: DISCARD_PORT,
            protocol: "RTP/AVP".into(),
            formats: vec![format],
            address: Some(Host::Ip(host)),
            direction,
            ..Media::default()
        };
        let mut media = vec![line(Kind::Video, video.to_sdp())];
        media.extend(self.audio.then(|| line(Kind::Audio, Format::new(Codec::Opus, 111))));
        Description { media, ..Description::default() }
    }

    /// Returns the leg's id and the answer.
    fn join(
        &self,
        client: &Client,
        offer: &Description,
        latch: bool,
    ) -> Result<(String, Description)> {
        let path = paths::with_options(paths::legs(&self.conference), latch, self.name.as_deref());
        let (answer, leg) = client.offer(Method::POST, &path, offer.to_string())?;
        Ok((leg.context("the bridge did not name the leg")?, answer.parse()?))
    }
}

impl Sender {
    pub(super) fn add(self, client: &Client) -> Result<()> {
        let carried = self.peer.carried(client)?;
        let video = self.peer.codec.map_or_else(|| VideoFormat::usual(&carried), Ok)?;
        let offer = self.peer.offer(self.peer.host(client)?, Direction::SendOnly, video);
        let (leg, answer) = self.peer.join(client, &offer, self.latch)?;
        let (mut places, mut inputs, mut outputs) = (String::new(), String::new(), String::new());
        for (index, media) in answer.media.iter().enumerate() {
            let (Some(Host::Ip(ip)), [format, ..]) = (&media.address, &media.formats[..]) else {
                bail!("the bridge rejected the {} m-line", media.media);
            };
            let (to, number) = (SocketAddr::new(*ip, media.port), format.payload_type);
            // ffmpeg cannot be asked for a key frame, so it makes one each second for late joiners.
            let (input, encoder) = match media.kind() {
                Some(Kind::Audio) => ("sine".to_owned(), "-c:a libopus".to_owned()),
                _ => (
                    format!("testsrc2=size={}:rate=30", video.size),
                    format!("{} -b:v 1M -g 30", video.encoder),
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
        let Choice { video, notes } = self.choose(client)?;
        let mut offer = self.peer.offer(host, Direction::RecvOnly, video);
        offer.media.iter_mut().zip(0..).for_each(|(media, index)| media.port = first + 2 * index);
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
            "# Added leg {leg}. It receives on port {first}, in {}.\n{notes}\
             # To watch with GStreamer:\n\
             #   gst-launch-1.0 filesrc location='{quoted}' ! {}\n\
             # Or with ffplay:\n\
             ffplay -protocol_whitelist file,udp,rtp -i '{quoted}'",
            video.name(),
            if self.peer.audio { PLAY_BOTH } else { PLAY_VIDEO }
        ))
    }

    fn choose(&self, client: &Client) -> Result<Choice> {
        let carried = self.peer.carried(client)?;
        let legs = client.json(Method::GET, &paths::legs(&self.peer.conference), Value::Null)?;
        let mut sent = VideoFormat::sent_by(&legs);
        sent.retain(|format| carried.contains(format));
        let chosen = self.peer.codec.or(sent.first().copied());
        let video = chosen.map_or_else(|| VideoFormat::usual(&carried), Ok)?;
        let note = |name: &str| {
            format!(
                "# Some video here is in {name}. To see that, add a receiver with --codec {name}.\n"
            )
        };
        let others = sent.iter().filter(|other| **other != video);
        let notes = match chosen {
            Some(_) => others.map(|other| note(other.name())).collect(),
            None => "# Nobody sends video yet. To wait for another format, give --codec.\n".into(),
        };
        Ok(Choice { video, notes })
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
