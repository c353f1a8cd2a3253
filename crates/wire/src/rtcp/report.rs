//! Sender and receiver reports, and source descriptions (RFC 3550 sections 6.4 and 6.5).

use bytes::{Buf, BufMut};

use super::{Packet, ssrc, take};
use crate::{Malformed, NtpTime, Ssrc};

const CNAME: u8 = 1;

/// What a sender report adds to a receiver report.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct SenderInfo {
    /// The sender's wall clock.
    pub ntp: NtpTime,
    /// The same instant in the stream's clock.
    pub timestamp: u32,
    /// Packets sent so far.
    pub packets: u32,
    /// Payload bytes sent so far.
    pub octets: u32,
}

/// How one stream is being received.
///
/// ```text
/// |                    SSRC of the stream                         |
/// | fraction lost |       cumulative number of packets lost       |
/// |           extended highest sequence number received           |
/// |                      interarrival jitter                      |
/// |                         last SR (LSR)                         |
/// |                   delay since last SR (DLSR)                  |
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ReportBlock {
    /// The stream.
    pub ssrc: Ssrc,
    /// The share lost since the previous report, in 256ths.
    pub fraction_lost: u8,
    /// Expected less received; duplicates can make it negative.
    pub cumulative_lost: i32,
    /// The highest sequence number, with its count of wraps above it.
    pub highest_sequence_number: u32,
    /// In the stream's clock.
    pub jitter: u32,
    /// The compact NTP time of the last sender report, or 0.
    pub last_sender_report: u32,
    /// The time since then, in 1/65536 s.
    pub delay: u32,
}

pub(super) fn parse(from_sender: bool, count: u8, mut body: &[u8]) -> Result<Packet, Malformed> {
    let body = &mut body;
    let reporter = ssrc(body)?;
    let sender_info = if from_sender {
        Some(SenderInfo {
            ntp: NtpTime(body.try_get_u64()?),
            timestamp: body.try_get_u32()?,
            packets: body.try_get_u32()?,
            octets: body.try_get_u32()?,
        })
    } else {
        None
    };
    let blocks = (0..count).map(|_| parse_block(body)).collect::<Result<_, _>>()?;
    Ok(Packet::Report { ssrc: reporter, sender_info, blocks })
}

fn parse_block(body: &mut &[u8]) -> Result<ReportBlock, Malformed> {
    let (ssrc, loss) = (ssrc(body)?, body.try_get_u32()?);
    Ok(ReportBlock {
        ssrc,
        fraction_lost: (loss >> 24) as u8,
        cumulative_lost: (loss << 8) as i32 >> 8,
        highest_sequence_number: body.try_get_u32()?,
        jitter: body.try_get_u32()?,
        last_sender_report: body.try_get_u32()?,
        delay: body.try_get_u32()?,
    })
}

pub(super) fn write(
    ssrc: Ssrc,
    sender_info: Option<&SenderInfo>,
    blocks: &[ReportBlock],
    out: &mut Vec<u8>,
) {
    out.put_u32(ssrc.0);
    if let Some(info) = sender_info {
        out.put_u64(info.ntp.0);
        out.put_u32(info.timestamp);
        out.put_u32(info.packets);
        out.put_u32(info.octets);
    }
    for block in blocks {
        out.put_u32(block.ssrc.0);
        out.put_u8(block.fraction_lost);
        out.put_int(block.cumulative_lost.clamp(-0x80_0000, 0x7F_FFFF).into(), 3);
        out.put_u32(block.highest_sequence_number);
        out.put_u32(block.jitter);
        out.put_u32(block.last_sender_report);
        out.put_u32(block.delay);
    }
}

/// Each chunk is an SSRC, then `| type | length | text` items, then zeros up to a word boundary.
pub(super) fn parse_cnames(
    count: u8,
    mut body: &[u8],
    each: &mut dyn FnMut(Packet),
) -> Result<(), Malformed> {
    for _ in 0..count {
        let before = body.len();
        let ssrc = ssrc(&mut body)?;
        while let Ok(item @ 1..) = body.try_get_u8() {
            let len = body.try_get_u8()?;
            let text = take(&mut body, len.into())?;
            if item == CNAME {
                each(Packet::Cname { ssrc, cname: String::from_utf8_lossy(text).into_owned() });
            }
        }
        let used = before - body.len();
        body = body.get(used.next_multiple_of(4) - used..).unwrap_or_default();
    }
    Ok(())
}

pub(super) fn write_cname(ssrc: Ssrc, cname: &str, out: &mut Vec<u8>) {
    let text = &cname.as_bytes()[..cname.len().min(255)];
    out.put_u32(ssrc.0);
    out.put_slice(&[CNAME, text.len() as u8]);
    out.put_slice(text);
    out.put_u8(0);
}
