//! What parity is computed over.

use trestle_wire::fec::red;
use trestle_wire::payload::FecTerms;
use trestle_wire::{Malformed, rtp};

/// How one peer sends and expects ULPFEC.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ParityFormat {
    /// The payload types.
    pub types: FecTerms,
    uncovered: [Option<u8>; 2],
}

impl ParityFormat {
    /// `uncovered` are the ids of header extensions that parity takes to be zero. Browsers compute it before
    /// they write the transport-wide sequence number and the send time, and blank those before they use it.
    #[inline]
    pub fn new(types: FecTerms, uncovered: [Option<u8>; 2]) -> Self {
        Self { types, uncovered }
    }

    /// Replaces `out` with a packet as parity covers it.
    pub fn as_protected(
        &self,
        datagram: &[u8],
        in_red: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        match in_red {
            true => red::unwrap(datagram, out)?,
            false => datagram.clone_into(out),
        }
        self.uncovered.into_iter().flatten().for_each(|id| rtp::blank_extension(out, id));
        Ok(())
    }
}
