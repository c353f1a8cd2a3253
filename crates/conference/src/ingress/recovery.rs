//! Takes a sender's packets out of RED, and recovers what its parity packets allow (RFC 5109).

use trestle_wire::Malformed;
use trestle_wire::fec::{Decoder, red};
use trestle_wire::rtp::{Header, Packet};

use crate::terms::LineTerms;

/// What a packet turned out to hold.
pub(super) enum Unwrapped<'a> {
    Media(Packet<'a>),
    /// Only its number is of use to the stream, so it comes without its payload.
    Parity(Packet<'a>),
}

/// Keeps no packets until its sender has sent parity, which most never do.
#[derive(Debug, Default)]
pub(super) struct Recovery {
    decoder: Option<Box<Decoder>>,
    scratch: Vec<u8>,
}

impl Recovery {
    /// `datagram` is the packet as it came, unless it was resent or recovered: parity was computed
    /// over the first header, which is then unknown.
    pub(super) fn unwrap<'a>(
        &mut self,
        (packet, datagram): (Packet<'a>, Option<&[u8]>),
        terms: &LineTerms,
    ) -> Result<Unwrapped<'a>, Malformed> {
        let Some(fec) = terms.fec else { return Ok(Unwrapped::Media(packet)) };
        let Header { ssrc, payload_type, .. } = packet.header;
        let mut take_parity = |block: red::Block<'_>| {
            self.decoder.take_if(|decoder| decoder.ssrc() != ssrc);
            self.decoder.get_or_insert_with(|| Box::new(Decoder::new(ssrc))).add_parity(block.data)
        };
        let wrapped = payload_type == fec.red && !packet.payload.is_empty();
        let primary = match wrapped {
            true => red::split(packet.payload, |block| {
                if block.payload_type == fec.parity {
                    _ = take_parity(block);
                }
            })?,
            false => red::Block { payload_type, data: packet.payload },
        };
        let header = Header { payload_type: primary.payload_type, ..packet.header };
        if primary.payload_type == fec.parity {
            // Its number is accounted for even if it is of no other use.
            _ = take_parity(primary);
            return Ok(Unwrapped::Parity(Packet { header, payload: &[], ..packet }));
        }
        let decoder = self.decoder.as_mut().filter(|decoder| decoder.ssrc() == ssrc);
        if let Some((decoder, datagram)) = decoder.zip(datagram) {
            terms.as_protected((datagram, wrapped), &mut self.scratch)?;
            decoder.add_media(&self.scratch);
        }
        Ok(Unwrapped::Media(Packet { header, payload: primary.data, ..packet }))
    }

    /// A packet that was lost, if one can now be put together.
    pub(super) fn recover(&mut self) -> Option<Vec<u8>> {
        self.decoder.as_mut()?.recover()
    }
}
