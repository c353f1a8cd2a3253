//! The RTCP of a wild leg: about streams and packets that exist, with any values in it.

use arbitrary::Arbitrary;
use trestle_conference::LineTerms;
use trestle_fuzz::input::{Bytes, Magnitude, Rare};
use trestle_wire::payload::vp8::Descriptor;
use trestle_wire::rtcp::*;
use trestle_wire::{Bitrate, NtpTime, Ssrc};

use crate::wire::Link;

#[derive(Debug, Arbitrary)]
pub enum Message {
    Receiver {
        loss: u8,
        lost: Rare<i32>,
        highest: Rare<u32>,
        jitter: Magnitude,
        delay: Magnitude,
    },
    Sender {
        time: Magnitude,
        timestamp: u32,
        counts: Magnitude,
    },
    /// On the latest packets, one of each `lose_every` lost.
    Arrivals {
        count: u8,
        delta: u8,
        lose_every: u8,
        shift: Rare<i16>,
        time: Rare<u32>,
    },
    Nack {
        back: u8,
        count: u8,
    },
    Pli,
    Sli(u8),
    Rpsi {
        back: u8,
        bits: Rare<Bytes<4>>,
    },
    Fir(u8),
    Tmmbr(Magnitude, u16),
    Tmmbn(Magnitude, u16),
    Tstr(u8, u8),
    Tstn(u8, u8),
    Vbcm(u8, Bytes<6>),
    Lrr {
        number: u8,
        target: u8,
        current: Option<u8>,
    },
    Remb(Magnitude),
    ReferenceTime(Magnitude),
    ReferenceDelay(Magnitude),
    Cname(u8),
    Bye,
}

impl Message {
    /// From the stream `own`, about `ssrc`. The leg has been sent `link`, at `millis` into the call.
    pub fn packet(
        &self,
        (own, ssrc): (Ssrc, Ssrc),
        terms: &LineTerms,
        link: &Link,
        millis: u32,
    ) -> Packet {
        let latest = link.stream(ssrc).next_back();
        let header = latest.map(|packet| packet.header).unwrap_or_default();
        let (media, payload_type) = (ssrc, header.payload_type);
        let index = |bits: u8| LayerIndex { temporal: bits & 7, layer: bits >> 6 };
        let entry = |rate: Magnitude, overhead| TmmbEntry::new(ssrc, Bitrate(rate.get()), overhead);
        let message = match *self {
            Self::Receiver { loss, lost, highest, jitter, delay } => {
                let block = ReportBlock {
                    ssrc,
                    fraction_lost: loss,
                    cumulative_lost: lost.0.unwrap_or((millis * u32::from(loss) / 10_000) as i32),
                    highest_sequence_number: highest.0.unwrap_or(header.sequence_number.into()),
                    jitter: jitter.get() as u32,
                    last_sender_report: link.last_time,
                    delay: (delay.get() >> 32) as u32,
                };
                return Packet::Report { ssrc: own, sender_info: None, blocks: vec![block] };
            }
            Self::Sender { time, timestamp, counts } => {
                let (ntp, counts) = (NtpTime(time.get()), counts.get() as u32);
                let info = SenderInfo { ntp, timestamp, packets: counts, octets: counts };
                return Packet::Report { ssrc: own, sender_info: Some(info), blocks: Vec::new() };
            }
            Self::Arrivals { count, delta, lose_every, shift, time } => {
                let (next, count) =
                    (link.transport_numbers[usize::from(terms.session)], count % 32);
                let delta = shift.0.unwrap_or(delta.into());
                Feedback::Transport(TransportFeedback {
                    media,
                    base: next.wrapping_sub(count.into()),
                    reference_time: time.0.unwrap_or(millis / 64),
                    number: next as u8,
                    deltas: (1..=count)
                        .map(|at| (!at.is_multiple_of(lose_every)).then_some(delta))
                        .collect(),
                })
            }
            Self::Nack { back, count } => {
                let first = header.sequence_number.wrapping_sub((back >> (back & 7)).into());
                let lost = (0..=count % 32).map(|at| first.wrapping_add(at.into())).collect();
                Feedback::Nack { media, lost }
            }
            Self::Pli => Feedback::Pli { media },
            Self::Sli(picture) => {
                Feedback::Sli { media, first: 0, number: 1, picture: picture % 64 }
            }
            Self::Rpsi { back, ref bits } => {
                let picture =
                    latest.and_then(|packet| Descriptor::parse(packet.payload).ok()?.0.picture);
                let named = picture.map_or(0, |id| id.value).wrapping_sub((back % 16).into());
                let bits = bits.0.clone().map_or(named.to_be_bytes().into(), |bits| bits.0);
                Feedback::Rpsi { media, payload_type, bits }
            }
            Self::Fir(number) => Feedback::Fir(Fir { ssrc, number }),
            Self::Tmmbr(rate, overhead) => Feedback::Tmmbr(entry(rate, overhead % 512)),
            Self::Tmmbn(rate, overhead) => Feedback::Tmmbn(vec![entry(rate, overhead % 512)]),
            Self::Tstr(number, index) => Feedback::Tstr(TradeOff { ssrc, number, index }),
            Self::Tstn(number, index) => Feedback::Tstn(TradeOff { ssrc, number, index }),
            Self::Vbcm(number, ref octets) => {
                Feedback::Vbcm(Vbcm { ssrc, number, payload_type, octets: octets.0.clone() })
            }
            Self::Lrr { number, target, current } => {
                let (target, current) = (index(target), current.map(index));
                Feedback::Lrr(Lrr { ssrc, number, payload_type, target, current })
            }
            Self::Remb(rate) => Feedback::Remb { bitrate: Bitrate(rate.get()), ssrcs: vec![ssrc] },
            Self::ReferenceTime(time) => {
                return Packet::ReferenceTime { ssrc: own, time: NtpTime(time.get()) };
            }
            Self::ReferenceDelay(delay) => {
                let (last, delay) = (link.last_time, (delay.get() >> 32) as u32);
                return Packet::ReferenceDelay { ssrc: own, receiver: ssrc, last, delay };
            }
            Self::Cname(name) => return Packet::Cname { ssrc: own, cname: name.to_string() },
            Self::Bye => return Packet::Bye { ssrcs: vec![own] },
        };
        Packet::Feedback { sender: own, message }
    }
}
