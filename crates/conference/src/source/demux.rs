//! Which encoding of which source a packet belongs to (RFC 9143 section 9.2, RFC 8853, RFC 4588).
//!
//! An SSRC that is declared or has been seen decides. Otherwise the packet's MID and RID do, and the
//! SSRC is remembered, since senders soon leave those out. Some never write them at all, so failing
//! that a new SSRC takes the first free encoding that has its payload type.

use trestle_wire::rtp::{Extension, Header, Packet};

use super::{Source, Sources};
use crate::keys::{EncodingKey, SourceKey};

/// `keys` are the sources of the RTP session that the packet came in on.
#[inline]
pub(crate) fn find_encoding(
    keys: impl Iterator<Item = SourceKey> + Clone,
    sources: &mut Sources,
    packet: &Packet<'_>,
) -> Option<EncodingKey> {
    let Header { ssrc, payload_type, .. } = packet.header;
    let known = keys.clone().find_map(|source| {
        let index = sources[source].encodings().iter().position(|one| one.is_known_by(ssrc))?;
        Some(EncodingKey { source, index })
    });
    known.or_else(|| {
        let key = place_new_ssrc(keys, sources, packet)?;
        let is_rtx = sources[key.source].terms().retransmitted_as(payload_type).is_some();
        sources.encoding_mut(key).learn_ssrc(ssrc, is_rtx);
        Some(key)
    })
}

#[cold]
fn place_new_ssrc(
    keys: impl Iterator<Item = SourceKey> + Clone,
    sources: &Sources,
    packet: &Packet<'_>,
) -> Option<EncodingKey> {
    let value =
        |source: &Source, extension| packet.extensions.get(source.terms().extension(extension)?);
    let alone = keys.clone().count() == 1;
    let candidates = keys.filter(|key| {
        let (terms, number) = (sources[*key].terms(), packet.header.payload_type);
        match value(&sources[*key], Extension::Mid) {
            Some(mid) => terms.mid.as_ref().is_some_and(|own| own.as_bytes() == mid),
            None => alone || terms.has_payload_type(number),
        }
    });
    let mut encodings = candidates.flat_map(|source| {
        (0..sources[source].encodings().len()).map(move |index| EncodingKey { source, index })
    });
    if let (Some(only), 1) = (encodings.clone().next(), encodings.clone().count()) {
        return Some(only);
    }
    encodings.find(|key| {
        let (source, stream) = (&sources[key.source], sources.encoding(*key).stream());
        let own_rid = source.terms().encodings[key.index].rid.as_ref().map(String::as_bytes);
        match value(source, Extension::Rid).or(value(source, Extension::RepairedRid)) {
            Some(rid) => own_rid == Some(rid),
            // An RTX packet with no RID shows whose it is by the packet that it brings.
            None if source.terms().retransmitted_as(packet.header.payload_type).is_some() => {
                let number = packet.payload.first_chunk().copied().map(u16::from_be_bytes);
                stream.zip(number).is_some_and(|(stream, number)| stream.is_missing(number))
            }
            // Padding on an unknown SSRC is a probe, and takes no encoding.
            None => !packet.payload.is_empty() && stream.is_none(),
        }
    })
}
