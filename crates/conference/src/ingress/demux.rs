//! Which encoding of which source a packet belongs to (RFC 9143 section 9.2, RFC 8853, RFC 4588).
//!
//! An SSRC that is declared or has been seen decides. Otherwise the packet's MID and RID do, and the
//! SSRC is remembered, since senders soon leave those out. Some never write them at all, so failing
//! that a new SSRC takes the first free encoding that has its payload type.

use trestle_wire::rtp::{Extension, Header, Packet};

use super::encoding::Encoding;
use super::source::Source;
use crate::conference::{SourceKey, Sources};
use crate::host::DropReason;

#[derive(Debug, Clone, Copy)]
pub(super) struct Found {
    pub(super) source: SourceKey,
    pub(super) encoding: usize,
    /// For a resend, the payload type that it repairs.
    pub(super) resend_of: Option<u8>,
}

/// `keys` are the sources of the session that the packet came in on.
#[inline]
pub(super) fn find(
    keys: impl Iterator<Item = SourceKey> + Clone,
    sources: &mut Sources,
    packet: &Packet<'_>,
) -> Option<Found> {
    let Header { ssrc, payload_type, .. } = packet.header;
    let resend_of = |source: &Source| source.terms.resent_as(payload_type);
    let known = keys.clone().find_map(|key| {
        let is_own =
            |encoding: &Encoding| encoding.ssrc == Some(ssrc) || encoding.resend_ssrc == Some(ssrc);
        Some((key, sources[key].encodings.iter().position(is_own)?))
    });
    let (key, index) = match known {
        Some(known) => known,
        None => {
            let (key, index) = place_stranger(keys, sources, packet)?;
            let is_resend = resend_of(&sources[key]).is_some();
            let encoding = &mut sources[key].encodings[index];
            *(if is_resend { &mut encoding.resend_ssrc } else { &mut encoding.ssrc }) = Some(ssrc);
            (key, index)
        }
    };
    Some(Found { source: key, encoding: index, resend_of: resend_of(&sources[key]) })
}

#[cold]
fn place_stranger(
    keys: impl Iterator<Item = SourceKey> + Clone,
    sources: &Sources,
    packet: &Packet<'_>,
) -> Option<(SourceKey, usize)> {
    let value =
        |source: &Source, extension| packet.extensions.get(source.terms.extension(extension)?);
    let alone = keys.clone().count() == 1;
    let candidates = keys.filter(|key| {
        let (terms, number) = (&sources[*key].terms, packet.header.payload_type);
        match value(&sources[*key], Extension::Mid) {
            Some(mid) => terms.mid.as_ref().is_some_and(|own| own.as_bytes() == mid),
            None => alone || terms.has_payload_type(number),
        }
    });
    let mut places =
        candidates.flat_map(|key| (0..sources[key].encodings.len()).map(move |index| (key, index)));
    if let (Some(only), 1) = (places.clone().next(), places.clone().count()) {
        return Some(only);
    }
    let fits = |&(key, index): &(SourceKey, usize)| {
        let (source, encoding) = (&sources[key], &sources[key].encodings[index]);
        let own_rid = source.terms.encodings[index].rid.as_ref().map(String::as_bytes);
        match value(source, Extension::Rid).or(value(source, Extension::RepairedRid)) {
            Some(rid) => own_rid == Some(rid),
            // A resend with no label shows whose it is by the packet that it brings.
            None if source.terms.resent_as(packet.header.payload_type).is_some() => {
                let number = packet.payload.first_chunk().copied().map(u16::from_be_bytes);
                encoding
                    .stream
                    .as_ref()
                    .zip(number)
                    .is_some_and(|(stream, number)| stream.missing.has(number))
            }
            // Padding on an unknown SSRC is a probe, and takes no encoding.
            None => !packet.payload.is_empty() && encoding.stream.is_none(),
        }
    };
    places.find(fits)
}

/// The packet that a resend carries: its own sequence number comes first in the payload.
pub(super) fn unwrap_resend<'a>(
    packet: Packet<'a>,
    payload_type: u8,
    encoding: &Encoding,
) -> Result<Packet<'a>, DropReason> {
    let (number, payload) = packet.payload.split_first_chunk().ok_or(DropReason::Padding)?;
    let ssrc = encoding.stream.as_ref().ok_or(DropReason::Foreign)?.ssrc;
    let header = Header {
        payload_type,
        ssrc,
        sequence_number: u16::from_be_bytes(*number),
        ..packet.header
    };
    Ok(Packet { header, payload, ..packet })
}
