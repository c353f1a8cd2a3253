//! Transport-wide feedback (draft-holmer-rmcat-transport-wide-cc-extensions-01, section 3.1).
//!
//! ```text
//! |      base sequence number     |      packet status count      |
//! |                 reference time                | fb pkt. count |
//! |          packet chunk         |  ...  |  recv delta   |  ...
//!
//! run     |0| S |       run length        |
//! vector  |1|0|    14 symbols of 1 bit    |   or   |1|1|  7 symbols of 2 bits  |
//! ```

use bytes::{Buf, BufMut};

use crate::{Malformed, Ssrc};

const NOT_RECEIVED: u16 = 0;
const SMALL_DELTA: u16 = 1;
const LARGE_DELTA: u16 = 2;
const LONGEST_RUN: usize = 0x1FFF;

/// More packets than one message of a real receiver covers. A run would let a few bytes claim 65,535.
const MAX_STATUSES: usize = 4096;

/// When each of a run of packets arrived.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TransportFeedback {
    /// Any stream of the transport.
    pub media: Ssrc,
    /// The transport-wide number of the first packet.
    pub base: u16,
    /// In units of [`Self::REFERENCE_TICKS`], and 24 bits wide.
    pub reference_time: u32,
    /// Rises with each message.
    pub number: u8,
    /// For each packet that arrived, the ticks since the one before it, or since the reference time.
    pub deltas: Vec<Option<i16>>,
}

fn symbol(delta: &Option<i16>) -> u16 {
    match delta {
        None => NOT_RECEIVED,
        Some(0..=255) => SMALL_DELTA,
        Some(_) => LARGE_DELTA,
    }
}

impl TransportFeedback {
    /// The unit of a delta, in microseconds.
    pub const TICK_MICROS: u32 = 250;
    /// The unit of the reference time, in ticks.
    pub const REFERENCE_TICKS: u32 = 256;

    pub(super) fn parse(media: Ssrc, mut fci: &[u8]) -> Result<Self, Malformed> {
        let (base, count, word) =
            (fci.try_get_u16()?, usize::from(fci.try_get_u16()?), fci.try_get_u32()?);
        if count > MAX_STATUSES {
            return Err(Malformed);
        }
        let mut symbols = Vec::with_capacity(count + 14);
        while symbols.len() < count {
            match fci.try_get_u16()? {
                run @ ..0x8000 => {
                    symbols.resize(count.min(symbols.len() + usize::from(run & 0x1FFF)), run >> 13)
                }
                bits @ ..0xC000 => symbols.extend((0..14).rev().map(|at| bits >> at & 1)),
                pairs => symbols.extend((0..7).rev().map(|at| pairs >> (2 * at) & 3)),
            }
        }
        let delta = |symbol: &u16| match *symbol {
            NOT_RECEIVED => Ok(None),
            SMALL_DELTA => Ok(Some(fci.try_get_u8()?.into())),
            LARGE_DELTA => Ok(Some(fci.try_get_i16()?)),
            _ => Err(Malformed),
        };
        let deltas = symbols[..count].iter().map(delta).collect::<Result<_, _>>()?;
        Ok(Self { media, base, reference_time: word >> 8, number: word as u8, deltas })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_u16(self.base);
        out.put_u16(self.deltas.len() as u16);
        out.put_u32(self.reference_time << 8 | u32::from(self.number));
        let mut rest = &self.deltas[..];
        while let Some(first) = rest.first().map(symbol) {
            let run =
                rest.iter().take(LONGEST_RUN).take_while(|delta| symbol(delta) == first).count();
            let vector = |kind: u16, count: usize, width: usize| {
                let symbols = rest.iter().take(count).zip((0..count).rev());
                (
                    symbols.fold(kind, |chunk, (delta, at)| chunk | symbol(delta) << (at * width)),
                    count,
                )
            };
            let (chunk, covered) = if run >= rest.len().min(14) {
                (first << 13 | run as u16, run)
            } else if rest.iter().take(14).all(|delta| symbol(delta) != LARGE_DELTA) {
                vector(0x8000, 14, 1)
            } else {
                vector(0xC000, 7, 2)
            };
            out.put_u16(chunk);
            rest = rest.get(covered..).unwrap_or_default();
        }
        for &delta in self.deltas.iter().flatten() {
            match u8::try_from(delta) {
                Ok(small) => out.put_u8(small),
                Err(_) => out.put_i16(delta),
            }
        }
    }
}
