//! Calls over links that are narrow or lossy, with senders and receivers like browsers.

use std::time::Duration;

use str0m_netem::{GilbertElliot, LossModel, Probability, RandomLoss};

use super::bottleneck::Passage;
use super::viewer::Viewer;
use super::*;

const RIDS: &str =
    "a=extmap:10 urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id, a=simulcast:send f;h;q";

/// What a home router queues before it drops.
pub(crate) const BUFFER: Duration = Duration::from_millis(300);

pub(crate) fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// What a receiver negotiates: `transport-cc` or `goog-remb`, other feedback, and `rtx` and `fec`.
fn offer_of(features: &str, slots: usize) -> String {
    let has = |feature| features.split(", ").any(|own| own == feature);
    let mut common = String::from("a=recvonly\n");
    if has("transport-cc") {
        common += &format!(
            "a=extmap:3 {}\na=rtcp-fb:* transport-cc\n",
            rtp::Extension::TransportNumber.uri()
        );
    }
    if has("goog-remb") {
        common +=
            &format!("a=extmap:2 {}\na=rtcp-fb:* goog-remb\n", rtp::Extension::SendTime.uri());
    }
    let mut video =
        format!("m=video 9 UDP/TLS/RTP/SAVPF 96 97 98 99\na=rtpmap:96 VP8/90000\n{common}");
    for feature in features.split(", ").filter(|feature| !feature.is_empty()) {
        video += &match feature {
            "rtx" => "a=rtpmap:97 rtx/90000\na=fmtp:97 apt=96\n".into(),
            "fec" => "a=rtpmap:98 red/90000\na=rtpmap:99 ulpfec/90000\n".into(),
            feedback => format!("a=rtcp-fb:96 {feedback}\n"),
        };
    }
    let audio = format!("m=audio 9 UDP/TLS/RTP/SAVPF 111\na=rtpmap:111 opus/48000/2\n{common}");
    let lines = std::iter::repeat_n(&video, slots).chain([&audio]).enumerate();
    let mids: Vec<_> = (0..=slots).map(|mid| mid.to_string()).collect();
    format!(
        "a=group:BUNDLE {}\n{}",
        mids.join(" "),
        lines.map(|(mid, line)| format!("{line}a=mid:{mid}\n")).collect::<String>()
    )
}

pub(crate) const BROWSER: &str = "transport-cc, nack, nack pli, rtx, fec";

pub(crate) fn random_loss(share: f32) -> LossModel {
    LossModel::Random(RandomLoss::new(Probability::new(share)))
}

/// In runs of three packets on average.
pub(crate) fn burst_loss(share: f32) -> LossModel {
    LossModel::GilbertElliot(
        GilbertElliot::new().good_duration(3.0 / share - 3.0).bad_duration(3.0),
    )
}

impl Sim {
    /// Adds a sender 25 ms away of 720, 360 and 180 lines, which take about 1700, 480 and 150 kbit/s on
    /// the wire. Its frames vary in size, and its key frames are four times as large.
    pub(crate) fn browser_camera(&mut self) -> Id {
        let sender = self.silent_sender(&format!("{RIDS}, nack, nack pli, ccm fir, goog-remb"));
        let start = self.elapsed() + Duration::from_micros(self.rng.u64(..33_333));
        for (rid, height, packets, len) in [
            ("f", 720, [11, 6, 4, 4], 1070),
            ("h", 360, [4, 2, 1, 1], 930),
            ("q", 180, [1; 4], 550),
        ] {
            let mut camera = Camera::new(&mut self.rng);
            (camera.size, camera.packets, camera.packet_len) =
                ((height * 16 / 9, height), packets, len);
            (camera.next_frame, camera.lifelike) = (Some(start), Some(self.rng.fork()));
            camera.extensions = vec![(10, rid.into())];
            self[sender].more_cameras.push(camera);
        }
        self[sender].set_rtt(ms(50));
        sender
    }

    /// Adds a sender of 40 kbit/s of audio, for two minutes.
    pub(crate) fn microphone(&mut self) -> Id {
        let (sender, start) = (self.join(&opus("sendonly")), self.elapsed());
        let packet = |n: u16| {
            let header = rtp::Header {
                payload_type: 111,
                sequence_number: n,
                timestamp: u32::from(n) * 960,
                ssrc: Ssrc(7),
                marker: false,
            };
            let mut head = rtp::Head::new();
            header.write(None, &[], false, &mut head);
            trestle_endpoint::capture::Captured {
                at: start + ms(20) * n.into(),
                bytes: [&head[..], &[0; 32]].concat(),
            }
        };
        self[sender].script = (0..6000).map(packet).collect();
        sender
    }

    /// Adds a receiver with an audio slot and so many video slots, 50 ms away and back.
    pub(crate) fn viewer(&mut self, features: &str, slots: usize) -> Id {
        self.viewer_behind(features, slots, 1_000_000_000)
    }

    /// The same on a link of this many bit/s.
    pub(crate) fn viewer_behind(&mut self, features: &str, slots: usize, rate: u64) -> Id {
        let id = self.admit(&offer_of(features, slots));
        self[id].viewer = Some(Viewer::new(&self[id].agreement.terms, self.elapsed()));
        self[id].down.bottleneck = Some(Bottleneck::new(rate, BUFFER));
        self.set_path(id, ms(50), LossModel::None);
        self.connect(id);
        id
    }

    /// Gives a viewer this round trip, and this loss in each direction.
    pub(crate) fn set_path(&mut self, id: Id, rtt: Duration, loss: LossModel) {
        let mut way = || NetemConfig::new().latency(rtt / 2).loss(loss).seed(self.rng.u64(..));
        let (up, down) = (way(), way());
        self[id].up.set(up);
        self[id].down.set(down);
        self[id].viewer.as_mut().unwrap().rtt = rtt;
    }

    pub(crate) fn bottleneck(&mut self, id: Id) -> &mut Bottleneck {
        self[id].down.bottleneck.as_mut().unwrap()
    }

    /// Of a viewer's first video slot.
    pub(crate) fn playout(&self, id: Id) -> &Playout {
        self[id].viewer.as_ref().unwrap().playouts().next().unwrap()
    }

    /// What the bridge sent to a viewer between two times since the start.
    pub(crate) fn passages(&self, id: Id, from: Duration, to: Duration) -> &[Passage] {
        let all = &self[id].down.bottleneck.as_ref().unwrap().passages;
        let [from, to] =
            [from, to].map(|time| all.partition_point(|passage| passage.at < self.start + time));
        &all[from..to]
    }

    /// The same in bit/s.
    pub(crate) fn sent_rate(&self, id: Id, from: Duration, to: Duration) -> f64 {
        let bytes: usize = self.passages(id, from, to).iter().map(|passage| passage.size).sum();
        bytes as f64 * 8.0 / (to - from).as_secs_f64()
    }
}
