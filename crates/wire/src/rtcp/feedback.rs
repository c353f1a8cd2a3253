//! Feedback messages (RFC 4585 section 6), and REMB (draft-alvestrand-rmcat-remb-03).
//!
//! ```text
//! |V=2|P|   FMT   |  205 or 206   |            length             |
//! |                     SSRC of packet sender                     |
//! |                     SSRC of media source                      |
//! |               feedback control information (FCI)              |
//!
//! NACK  |              PID              |             BLP               |
//! SLI   |       First (13)        |       Number (13)       | Pict. (6) |
//! RPSI  |  unused bits  |0| Payload Type|   native bit string ...       |
//! REMB  'R' 'E' 'M' 'B' | SSRC count | exponent (6) | mantissa (18) | SSRCs
//! ```

use bytes::{Buf, BufMut};

use super::ccm::{Fir, Lrr, TmmbEntry, TradeOff, Vbcm};
use super::transport::TransportFeedback;
use super::{PAYLOAD_FEEDBACK, TRANSPORT_FEEDBACK, ssrcs};
use crate::{Bitrate, Malformed, Ssrc};

/// A packet type and its FMT.
type Kind = (u8, u8);

const NACK: Kind = (TRANSPORT_FEEDBACK, 1);
const TMMBR: Kind = (TRANSPORT_FEEDBACK, 3);
const TMMBN: Kind = (TRANSPORT_FEEDBACK, 4);
const TRANSPORT: Kind = (TRANSPORT_FEEDBACK, 15);
const PLI: Kind = (PAYLOAD_FEEDBACK, 1);
const SLI: Kind = (PAYLOAD_FEEDBACK, 2);
const RPSI: Kind = (PAYLOAD_FEEDBACK, 3);
const FIR: Kind = (PAYLOAD_FEEDBACK, 4);
const TSTR: Kind = (PAYLOAD_FEEDBACK, 5);
const TSTN: Kind = (PAYLOAD_FEEDBACK, 6);
const VBCM: Kind = (PAYLOAD_FEEDBACK, 7);
const LRR: Kind = (PAYLOAD_FEEDBACK, 10);
const APPLICATION: Kind = (PAYLOAD_FEEDBACK, 15);

const REMB_MANTISSA_BITS: u32 = 18;

/// One feedback message about one stream.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in the RFCs")]
pub enum Feedback {
    /// These packets did not arrive. Rising order makes the shortest message.
    Nack { media: Ssrc, lost: Vec<u16> },
    /// Picture loss indication.
    Pli { media: Ssrc },
    /// Slice loss indication; `picture` is the low six bits of the picture's id.
    Sli { media: Ssrc, first: u16, number: u16, picture: u8 },
    /// Reference picture selection indication; the payload format gives `bits` their meaning.
    Rpsi { media: Ssrc, payload_type: u8, bits: Vec<u8> },
    /// Full intra request.
    Fir(Fir),
    /// Temporary maximum media stream bit rate request. The entry names the stream.
    Tmmbr(TmmbEntry),
    /// The bounding set of the stream that sends this. Each entry names its owner.
    Tmmbn(Vec<TmmbEntry>),
    /// Temporal-spatial trade-off request. The entry names the stream.
    Tstr(TradeOff),
    /// The trade-off of the stream that sends this. The entry names who asked.
    Tstn(TradeOff),
    /// H.271 video back channel message.
    Vbcm(Vbcm),
    /// Layer refresh request.
    Lrr(Lrr),
    /// The receiver's estimate of what these streams may take together.
    Remb { bitrate: Bitrate, ssrcs: Vec<Ssrc> },
    /// When packets of any stream arrived.
    Transport(TransportFeedback),
}

pub(super) fn parse(
    kind: Kind,
    media: Ssrc,
    mut fci: &[u8],
    each: &mut dyn FnMut(Feedback),
) -> Result<(), Malformed> {
    let fci = &mut fci;
    match kind {
        PLI => each(Feedback::Pli { media }),
        NACK => each(Feedback::Nack { media, lost: parse_lost(fci)? }),
        RPSI => each(parse_rpsi(media, fci)?),
        TRANSPORT => each(Feedback::Transport(TransportFeedback::parse(media, fci)?)),
        TMMBN => {
            let entries = fci.chunks(8).map(|mut entry| TmmbEntry::parse(&mut entry));
            each(Feedback::Tmmbn(entries.collect::<Result<_, _>>()?));
        }
        APPLICATION if fci.starts_with(b"REMB") => each(parse_remb(&fci[4..])?),
        _ => {
            while !fci.is_empty() {
                each(match kind {
                    SLI => parse_sli(media, fci.try_get_u32()?),
                    FIR => Feedback::Fir(Fir::parse(fci)?),
                    TMMBR => Feedback::Tmmbr(TmmbEntry::parse(fci)?),
                    TSTR => Feedback::Tstr(TradeOff::parse(fci)?),
                    TSTN => Feedback::Tstn(TradeOff::parse(fci)?),
                    VBCM => Feedback::Vbcm(Vbcm::parse(fci)?),
                    LRR => Feedback::Lrr(Lrr::parse(fci)?),
                    _ => break,
                });
            }
        }
    }
    Ok(())
}

fn parse_lost(fci: &mut &[u8]) -> Result<Vec<u16>, Malformed> {
    let mut lost = Vec::new();
    while !fci.is_empty() {
        let (first, following) = (fci.try_get_u16()?, fci.try_get_u16()?);
        let mask = u32::from(following) << 1 | 1;
        lost.extend((0..=16).filter(|bit| mask >> bit & 1 == 1).map(|bit| first.wrapping_add(bit)));
    }
    Ok(lost)
}

fn parse_sli(media: Ssrc, word: u32) -> Feedback {
    let (first, number) = ((word >> 19) as u16, (word >> 6) as u16 & 0x1FFF);
    Feedback::Sli { media, first, number, picture: word as u8 & 0x3F }
}

fn parse_rpsi(media: Ssrc, fci: &[u8]) -> Result<Feedback, Malformed> {
    let [unused_bits, payload_type, bits @ ..] = fci else { return Err(Malformed) };
    let len = bits.len().checked_sub(usize::from(unused_bits / 8)).ok_or(Malformed)?;
    Ok(Feedback::Rpsi { media, payload_type: payload_type & 0x7F, bits: bits[..len].to_vec() })
}

fn parse_remb(mut fci: &[u8]) -> Result<Feedback, Malformed> {
    let word = fci.try_get_u32()?;
    Ok(Feedback::Remb {
        bitrate: Bitrate::from_float(word & 0x3_FFFF, word >> REMB_MANTISSA_BITS & 0x3F),
        ssrcs: ssrcs((word >> 24) as u8, &mut fci)?,
    })
}

impl Feedback {
    /// Writes the media source and the FCI.
    pub(super) fn write(&self, out: &mut Vec<u8>) -> Kind {
        out.put_u32(match self {
            Self::Nack { media, .. }
            | Self::Pli { media }
            | Self::Sli { media, .. }
            | Self::Rpsi { media, .. }
            | Self::Transport(TransportFeedback { media, .. }) => media.0,
            _ => 0,
        });
        match self {
            Self::Nack { lost, .. } => write_lost(lost, out),
            Self::Pli { .. } => {}
            Self::Sli { first, number, picture, .. } => {
                out.put_u32(u32::from(*first) << 19 | u32::from(*number) << 6 | u32::from(*picture))
            }
            Self::Rpsi { payload_type, bits, .. } => {
                let len = 2 + bits.len();
                out.put_slice(&[8 * (len.next_multiple_of(4) - len) as u8, *payload_type]);
                out.put_slice(bits);
            }
            Self::Fir(entry) => entry.write(out),
            Self::Tmmbr(entry) => entry.write(out),
            Self::Tmmbn(entries) => entries.iter().for_each(|entry| entry.write(out)),
            Self::Tstr(entry) | Self::Tstn(entry) => entry.write(out),
            Self::Vbcm(entry) => entry.write(out),
            Self::Lrr(entry) => entry.write(out),
            Self::Transport(feedback) => feedback.write(out),
            Self::Remb { bitrate, ssrcs } => {
                let (mantissa, exponent) = bitrate.to_float(REMB_MANTISSA_BITS);
                let ssrcs = &ssrcs[..ssrcs.len().min(255)];
                out.put_slice(b"REMB");
                out.put_u32((ssrcs.len() as u32) << 24 | exponent << REMB_MANTISSA_BITS | mantissa);
                ssrcs.iter().for_each(|ssrc| out.put_u32(ssrc.0));
            }
        }
        self.kind()
    }

    fn kind(&self) -> Kind {
        match self {
            Self::Nack { .. } => NACK,
            Self::Pli { .. } => PLI,
            Self::Sli { .. } => SLI,
            Self::Rpsi { .. } => RPSI,
            Self::Fir(_) => FIR,
            Self::Tmmbr(_) => TMMBR,
            Self::Tmmbn(_) => TMMBN,
            Self::Tstr(_) => TSTR,
            Self::Tstn(_) => TSTN,
            Self::Vbcm(_) => VBCM,
            Self::Lrr(_) => LRR,
            Self::Remb { .. } => APPLICATION,
            Self::Transport(_) => TRANSPORT,
        }
    }
}

fn write_lost(lost: &[u16], out: &mut Vec<u8>) {
    let mut lost = lost.iter().copied().peekable();
    while let Some(first) = lost.next() {
        let mut following = 0;
        while let Some(next) = lost.next_if(|next| (1..=16).contains(&next.wrapping_sub(first))) {
            following |= 1 << (next.wrapping_sub(first) - 1);
        }
        out.put_u16(first);
        out.put_u16(following);
    }
}
