//! A receiver on one bundled session that behaves as a browser does, within what it negotiated.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_conference::{LegTerms, LineTerms};
use trestle_endpoint::arrivals::Arrivals;
use trestle_endpoint::reception::Reception;
use trestle_wire::fec::{Decoder, red};
use trestle_wire::payload::Kind;
use trestle_wire::rtcp::{self, Feedback, Packet};
use trestle_wire::rtp::{self, Extension};
use trestle_wire::{Bitrate, Ssrc};

use super::bottleneck::OVERHEAD;
use super::playout::Playout;
use super::{ME, compound, ms};

const BEAT: Duration = Duration::from_millis(20);
const BEATS_PER_ARRIVALS: u32 = 5;
const BEATS_PER_REPORT: u32 = 50;
const MAX_NACKS: u8 = 10;

struct Screen {
    terms: Arc<LineTerms>,
    reception: Reception,
    /// Numbers that have not come: when to ask next, and how often that was done.
    missing: BTreeMap<u16, (Duration, u8)>,
    decoder: Decoder,
    playout: Playout,
    last_pli: Duration,
}

/// As libwebrtc's: it cuts when delay builds, rises by 8% a second, and never runs ahead of 1.5 times
/// what comes in. So it cannot rise unless the sender sends more.
#[derive(Default)]
struct Remb {
    estimate: Option<f64>,
    /// When each recent packet came, its payload and padding in bytes, and its delay.
    recent: VecDeque<(Duration, usize, f64)>,
    least_delay: Option<f64>,
    last_cut: Duration,
}

pub(crate) struct Viewer {
    /// Is given the video as it leaves the bridge.
    pub(crate) inspector: Option<trestle_endpoint::assembler::Assembler>,
    screens: Vec<Screen>,
    pub(crate) rtt: Duration,
    pub(crate) recovered: u64,
    arrivals: Arrivals,
    remb: Remb,
    pub(super) next_beat: Duration,
    beats: u32,
}

/// A packet as parity covers it, and whether it is parity.
fn unwrapped(datagram: &[u8], terms: &LineTerms) -> (Vec<u8>, bool) {
    let mut plain = datagram.to_vec();
    if terms.fec.is_some_and(|fec| fec.red == datagram[1] & 0x7F) {
        red::unwrap(datagram, &mut plain).unwrap();
    }
    for id in Extension::STAMPS.map(|stamp| terms.extensions[stamp as usize]) {
        rtp::blank_extension(&mut plain, id.unwrap_or(0));
    }
    let is_parity = terms.fec.is_some_and(|fec| fec.parity == plain[1] & 0x7F);
    (plain, is_parity)
}

impl Viewer {
    pub(super) fn new(terms: &LegTerms, at: Duration) -> Self {
        let screen = |(_, terms): (usize, &Arc<LineTerms>)| Screen {
            terms: terms.clone(),
            reception: Reception::default(),
            missing: BTreeMap::new(),
            decoder: Decoder::new(terms.ssrc),
            playout: Playout::default(),
            last_pli: at,
        };
        Self {
            inspector: None,
            screens: terms.accepted().map(screen).collect(),
            rtt: Duration::ZERO,
            recovered: 0,
            arrivals: Arrivals::default(),
            remb: Remb::default(),
            next_beat: at + BEAT,
            beats: 0,
        }
    }

    pub(crate) fn playouts(&self) -> impl Iterator<Item = &Playout> {
        self.screens
            .iter()
            .filter(|screen| screen.terms.kind == Kind::Video)
            .map(|screen| &screen.playout)
    }

    /// Sees a datagram as it leaves the bridge.
    pub(super) fn tap(&mut self, datagram: &[u8], at: Duration) {
        let Some(ssrc) = rtp::Packet::parse(datagram)
            .ok()
            .filter(|_| !rtp::is_rtcp(datagram))
            .map(|p| p.header.ssrc)
        else {
            return;
        };
        if let Some(screen) =
            self.screens.iter_mut().find(|s| s.terms.ssrc == ssrc && s.terms.kind == Kind::Video)
        {
            self.inspector.iter_mut().for_each(|assembler| assembler.push(datagram));
            let (plain, is_parity) = unwrapped(datagram, &screen.terms);
            let packet = rtp::Packet::parse(&plain).unwrap();
            if !is_parity && !packet.payload.is_empty() {
                screen.playout.sent(&packet, datagram.len() + OVERHEAD, at);
            }
        }
    }

    pub(super) fn receive(&mut self, datagram: &[u8], at: Duration, now: Instant) {
        if rtp::is_rtcp(datagram) {
            return rtcp::parse(datagram, |packet| {
                if let Packet::Report { ssrc, sender_info: Some(info), .. } = packet.unwrap() {
                    let screen = self.screens.iter_mut().find(|screen| screen.terms.ssrc == ssrc);
                    screen.unwrap().reception.note_sender_report(info.ntp, now);
                }
            });
        }
        let packet = rtp::Packet::parse(datagram).unwrap();
        let rtp::Header { ssrc, sequence_number, .. } = packet.header;
        let screen = self
            .screens
            .iter_mut()
            .find(|s| [s.terms.ssrc, s.terms.resend_ssrc].contains(&ssrc))
            .unwrap();
        let stamp =
            |stamp: Extension| packet.extensions.get(screen.terms.extensions[stamp as usize]?);
        if let Some(&[high, low]) = stamp(Extension::TransportNumber) {
            self.arrivals.note(u16::from_be_bytes([high, low]), at);
        }
        if let Some(&[high, middle, low]) = stamp(Extension::SendTime) {
            let sent = f64::from(u32::from_be_bytes([0, high, middle, low])) / f64::from(1 << 18);
            self.remb.recent.push_back((
                at,
                datagram.len() - rtp::header_len(datagram).unwrap(),
                (at.as_secs_f64() - sent).rem_euclid(64.0),
            ));
        }
        if ssrc == screen.terms.resend_ssrc {
            if let Some(number) = packet.payload.first_chunk() {
                screen.came(u16::from_be_bytes(*number), at);
            }
            return;
        }
        for back in 1..screen.reception.note(sequence_number) {
            screen.missing.insert(sequence_number.wrapping_sub(back), (at, 0));
        }
        screen.came(sequence_number, at);
        match unwrapped(datagram, &screen.terms) {
            (plain, true) => {
                screen.decoder.add_parity(rtp::Packet::parse(&plain).unwrap().payload).unwrap()
            }
            (plain, false) => screen.decoder.add_media(&plain),
        }
        while let Some(packet) = screen.decoder.recover() {
            self.recovered += u64::from(
                screen.came(rtp::Packet::parse(&packet).unwrap().header.sequence_number, at),
            );
        }
    }

    /// The datagram that is due, if any.
    pub(super) fn beat(&mut self, at: Duration, now: Instant) -> Option<Vec<u8>> {
        (at >= self.next_beat).then_some(())?;
        (self.next_beat, self.beats) = (self.next_beat + BEAT, self.beats + 1);
        let mut messages = Vec::new();
        self.screens.iter_mut().for_each(|screen| screen.ask(self.rtt, at, &mut messages));
        let video = self.screens.iter().find(|screen| screen.terms.kind == Kind::Video).unwrap();
        if self.beats.is_multiple_of(BEATS_PER_ARRIVALS) {
            messages.extend(
                std::iter::from_fn(|| self.arrivals.report(video.terms.ssrc))
                    .map(Feedback::Transport),
            );
            let due = self.beats.is_multiple_of(BEATS_PER_REPORT);
            messages.extend(
                self.remb
                    .update(at, due)
                    .map(|bitrate| Feedback::Remb { bitrate, ssrcs: Vec::<Ssrc>::new() }),
            );
        }
        let report = self.beats.is_multiple_of(BEATS_PER_REPORT).then(|| {
            let blocks = self
                .screens
                .iter_mut()
                .filter_map(|screen| screen.reception.report(screen.terms.ssrc, now));
            Packet::Report { ssrc: ME, sender_info: None, blocks: blocks.collect() }
        });
        let feedback = messages.into_iter().map(|message| Packet::Feedback { sender: ME, message });
        Some(compound(&Vec::from_iter(report.into_iter().chain(feedback))))
            .filter(|bytes| !bytes.is_empty())
    }
}

impl Screen {
    fn came(&mut self, number: u16, at: Duration) -> bool {
        self.missing.remove(&number);
        self.playout.came(number, at)
    }

    fn ask(&mut self, rtt: Duration, at: Duration, messages: &mut Vec<Feedback>) {
        let (media, feedback) = (self.terms.ssrc, self.terms.formats[0].feedback);
        self.missing.retain(|_, (_, asks)| feedback.nack && *asks < MAX_NACKS);
        let due = self.missing.iter_mut().filter(|(_, (next, _))| *next <= at);
        let lost: Vec<_> = due
            .map(|(number, state)| (*state = (at + rtt + BEAT, state.1 + 1), *number).1)
            .collect();
        messages.extend((!lost.is_empty()).then_some(Feedback::Nack { media, lost }));
        // It gives resends and parity their time before it asks for a key frame.
        let patience = if feedback.nack { ms(1000) } else { ms(200) };
        let stuck = self.playout.stuck_since().is_some_and(|since| at > since + patience);
        if feedback.pli && stuck && at > self.last_pli + rtt + ms(200) {
            self.last_pli = at;
            messages.push(Feedback::Pli { media });
        }
    }
}

impl Remb {
    /// The estimate, if it fell or a report is `due`.
    fn update(&mut self, at: Duration, due: bool) -> Option<Bitrate> {
        self.recent.retain(|(came, ..)| at < *came + ms(500));
        let incoming = self.recent.iter().map(|(_, size, _)| *size as f64 * 16.0).sum::<f64>();
        let latest = self.recent.iter().filter(|(came, ..)| at < *came + ms(200));
        let delay = latest.map(|(.., delay)| *delay).reduce(f64::min);
        self.least_delay = self.least_delay.into_iter().chain(delay).reduce(f64::min);
        let queue = delay.zip(self.least_delay).map_or(0.0, |(delay, least)| delay - least);
        if queue > 0.06 && at > self.last_cut + ms(500) {
            (self.estimate, self.last_cut) =
                (Some(self.estimate.unwrap_or(f64::MAX).min(0.85 * incoming)), at);
            return self.estimate.map(|rate| Bitrate(rate as u64));
        }
        let most = 1.5 * incoming + 10_000.0;
        if queue < 0.03 && self.least_delay.is_some() && at > ms(2000) {
            self.estimate =
                Some(self.estimate.map_or(most, |rate| (rate * 1.008).min(most.max(rate))));
        }
        self.estimate.filter(|_| due).map(|rate| Bitrate(rate as u64))
    }
}
