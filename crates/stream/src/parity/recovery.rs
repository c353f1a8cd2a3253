//! Takes a sender's packets out of RED, and recovers what its parity packets allow (RFC 5109).

use trestle_wire::Malformed;
use trestle_wire::fec::{Decoder, red};
use trestle_wire::rtp::{Header, Packet};

use super::format::ParityFormat;

/// What a packet turned out to hold.
#[derive(Debug)]
#[non_exhaustive]
pub struct Unwrapped<'a> {
    /// The packet without RED. Of a parity packet only the sequence number is of use, so it has no payload.
    pub packet: Packet<'a>,
    /// Whether it held parity.
    pub is_parity: bool,
}

/// Recovers one stream's lost packets. It keeps none until its sender has sent parity, which most never do.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Recovery {
    decoder: Option<Box<Decoder>>,
    scratch: Vec<u8>,
}

impl Recovery {
    /// The most memory that it holds, in bytes: a full window of media and parity packets.
    pub fn memory(&self) -> usize {
        if self.decoder.is_some() { 512 << 10 } else { 0 }
    }

    /// Takes a packet out of RED. `datagram` is the packet as it came, unless it was retransmitted or
    /// recovered: parity was computed over the first header, which is then unknown.
    #[inline]
    pub fn unwrap<'a>(
        &mut self,
        packet: Packet<'a>,
        datagram: Option<&[u8]>,
        format: Option<ParityFormat>,
    ) -> Result<Unwrapped<'a>, Malformed> {
        let Some(format) = format else { return Ok(Unwrapped { packet, is_parity: false }) };
        let fec = format.types;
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
            return Ok(Unwrapped {
                packet: Packet { header, payload: &[], ..packet },
                is_parity: true,
            });
        }
        let decoder = self.decoder.as_mut().filter(|decoder| decoder.ssrc() == ssrc);
        if let Some((decoder, datagram)) = decoder.zip(datagram) {
            format.as_protected(datagram, wrapped, &mut self.scratch)?;
            decoder.add_media(&self.scratch);
        }
        Ok(Unwrapped {
            packet: Packet { header, payload: primary.data, ..packet },
            is_parity: false,
        })
    }

    /// A packet that was lost, if one can now be put together.
    #[inline]
    pub fn recover(&mut self) -> Option<Vec<u8>> {
        self.decoder.as_mut()?.recover()
    }
}
