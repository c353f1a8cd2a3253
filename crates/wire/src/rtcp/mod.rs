//! RTCP packets (RFC 3550 section 6, RFC 4585 section 6).
//!
//! ```text
//! |V=2|P| count   |  packet type  |      length in words - 1      |
//! ```

mod ccm;
mod feedback;
mod report;
mod transport;
mod xr;

use bytes::{Buf, BufMut};

pub use ccm::{Fir, H271, LayerIndex, Lrr, TmmbEntry, TradeOff, Vbcm};
pub use feedback::Feedback;
pub use report::{ReportBlock, SenderInfo};
pub use transport::TransportFeedback;

use crate::{Malformed, NtpTime, Ssrc};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const EXTENDED_REPORT: u8 = 207;

/// The most report blocks, chunks or SSRCs that the count field can announce.
pub const MAX_COUNT: usize = 31;

/// One thing that RTCP says. A packet with several entries for different streams parses into one
/// value for each entry, so that each is routed by its own SSRC.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in the RFCs")]
pub enum Packet {
    /// A sender report, or without `sender_info` a receiver report.
    Report { ssrc: Ssrc, sender_info: Option<SenderInfo>, blocks: Vec<ReportBlock> },
    /// The CNAME item of one SDES chunk.
    Cname { ssrc: Ssrc, cname: String },
    /// These sources are leaving.
    Bye { ssrcs: Vec<Ssrc> },
    /// Lets a receiver that sends no media measure the round trip (RFC 3611 section 4.4).
    ReferenceTime { ssrc: Ssrc, time: NtpTime },
    /// The answer to `receiver`'s reference time (RFC 3611 section 4.5).
    ReferenceDelay { ssrc: Ssrc, receiver: Ssrc, last: u32, delay: u32 },
    /// A feedback message.
    Feedback { sender: Ssrc, message: Feedback },
}

/// Hands each thing in a datagram to `each`, in order.
///
/// Members of unknown types are passed over. A broken member gives one error and does not spoil
/// the rest, unless its length is what is broken.
pub fn parse(mut datagram: &[u8], mut each: impl FnMut(Result<Packet, Malformed>)) {
    loop {
        let Some((member, rest)) = split_member(datagram) else { return each(Err(Malformed)) };
        if parse_member(member, &mut |packet| each(Ok(packet))).is_err() {
            each(Err(Malformed));
        }
        if rest.is_empty() {
            return;
        }
        datagram = rest;
    }
}

fn split_member(datagram: &[u8]) -> Option<(&[u8], &[u8])> {
    let &[0x80..=0xBF, _, high, low, ..] = datagram else { return None };
    datagram.split_at_checked(4 + 4 * usize::from(u16::from_be_bytes([high, low])))
}

fn parse_member(member: &[u8], each: &mut dyn FnMut(Packet)) -> Result<(), Malformed> {
    let (count, kind) = (member[0] & 0x1F, member[1]);
    let mut body = &member[4..];
    if member[0] & 0x20 != 0 {
        let padding = usize::from(*body.last().ok_or(Malformed)?);
        body = &body[..body.len().checked_sub(padding).ok_or(Malformed)?];
    }
    match kind {
        SENDER_REPORT | RECEIVER_REPORT => each(report::parse(kind == SENDER_REPORT, count, body)?),
        SOURCE_DESCRIPTION => report::parse_cnames(count, body, each)?,
        GOODBYE => each(Packet::Bye { ssrcs: ssrcs(count, &mut body)? }),
        EXTENDED_REPORT => xr::parse(body, each)?,
        TRANSPORT_FEEDBACK | PAYLOAD_FEEDBACK => {
            let (sender, media) = (ssrc(&mut body)?, ssrc(&mut body)?);
            let mut each = |message| each(Packet::Feedback { sender, message });
            feedback::parse((kind, count), media, body, &mut each)?;
        }
        _ => {}
    }
    Ok(())
}

impl Packet {
    /// Appends this packet to a compound. Lists are cut to [`MAX_COUNT`].
    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_u32(0);
        let (kind, count) = match self {
            Self::Report { ssrc, sender_info, blocks } => {
                let blocks = &blocks[..blocks.len().min(MAX_COUNT)];
                report::write(*ssrc, sender_info.as_ref(), blocks, out);
                let kind = if sender_info.is_some() { SENDER_REPORT } else { RECEIVER_REPORT };
                (kind, blocks.len() as u8)
            }
            Self::Cname { ssrc, cname } => {
                report::write_cname(*ssrc, cname, out);
                (SOURCE_DESCRIPTION, 1)
            }
            Self::Bye { ssrcs } => {
                ssrcs.iter().take(MAX_COUNT).for_each(|ssrc| out.put_u32(ssrc.0));
                (GOODBYE, ssrcs.len().min(MAX_COUNT) as u8)
            }
            Self::ReferenceTime { ssrc, time } => {
                xr::write_reference_time(*ssrc, *time, out);
                (EXTENDED_REPORT, 0)
            }
            Self::ReferenceDelay { ssrc, receiver, last, delay } => {
                xr::write_reference_delay(*ssrc, *receiver, *last, *delay, out);
                (EXTENDED_REPORT, 0)
            }
            Self::Feedback { sender, message } => {
                out.put_u32(sender.0);
                message.write(out)
            }
        };
        let words = (out.len() - start).div_ceil(4);
        out.resize(start + 4 * words, 0);
        let [high, low] = (words as u16 - 1).to_be_bytes();
        out[start..start + 4].copy_from_slice(&[0x80 | count, kind, high, low]);
    }
}

fn ssrc(body: &mut &[u8]) -> Result<Ssrc, Malformed> {
    Ok(Ssrc(body.try_get_u32()?))
}

fn ssrcs(count: u8, body: &mut &[u8]) -> Result<Vec<Ssrc>, Malformed> {
    (0..count).map(|_| ssrc(body)).collect()
}

/// Takes `len` bytes off the front of `body`.
fn take<'a>(body: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    body.split_off(..len).ok_or(Malformed)
}
