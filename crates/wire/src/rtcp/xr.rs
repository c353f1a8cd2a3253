//! The two extended report blocks that measure a round trip (RFC 3611 sections 4.4 and 4.5).
//!
//! ```text
//! |     BT=4      |   reserved    |       block length = 2        |
//! |                  NTP timestamp, two words                     |
//!
//! |     BT=5      |   reserved    |     block length = 3 × n      |
//! |                       SSRC of receiver                        |
//! |                         last RR (LRR)                         |
//! |                   delay since last RR (DLRR)                  |
//! ```

use bytes::{Buf, BufMut};

use super::{Packet, ssrc, take};
use crate::{Malformed, NtpTime, Ssrc};

const REFERENCE_TIME: u8 = 4;
const REFERENCE_DELAY: u8 = 5;

pub(super) fn parse(mut body: &[u8], each: &mut dyn FnMut(Packet)) -> Result<(), Malformed> {
    let reporter = ssrc(&mut body)?;
    while !body.is_empty() {
        let [kind, _] = body.try_get_u16()?.to_be_bytes();
        let words = usize::from(body.try_get_u16()?);
        let mut block = take(&mut body, 4 * words)?;
        if kind == REFERENCE_TIME {
            each(Packet::ReferenceTime { ssrc: reporter, time: NtpTime(block.try_get_u64()?) });
        }
        while kind == REFERENCE_DELAY && !block.is_empty() {
            each(Packet::ReferenceDelay {
                ssrc: reporter,
                receiver: ssrc(&mut block)?,
                last: block.try_get_u32()?,
                delay: block.try_get_u32()?,
            });
        }
    }
    Ok(())
}

pub(super) fn write_reference_time(ssrc: Ssrc, time: NtpTime, out: &mut Vec<u8>) {
    out.put_u32(ssrc.0);
    out.put_slice(&[REFERENCE_TIME, 0, 0, 2]);
    out.put_u64(time.0);
}

pub(super) fn write_reference_delay(
    ssrc: Ssrc,
    receiver: Ssrc,
    last: u32,
    delay: u32,
    out: &mut Vec<u8>,
) {
    out.put_u32(ssrc.0);
    out.put_slice(&[REFERENCE_DELAY, 0, 0, 3]);
    [receiver.0, last, delay].into_iter().for_each(|word| out.put_u32(word));
}
