//! M-lines that could be carried alone, and must not be beside the others of their offer.

use trestle_wire::sdp::{Description, Media};

use super::line::is_slides;
use crate::terms::LineTerms;

/// The port of an m-line that has none of its own.
const DISCARD_PORT: u16 = 9;

/// A PBX that does not know whether it will get SRTP offers its one stream under two profiles. This is
/// the index of the m-line that is taken in place of `index`: an encrypted one, or else the first.
pub(super) fn preferred_twin(
    offer: &Description,
    usable: &[Option<&LineTerms>],
    index: usize,
) -> Option<usize> {
    let own = &offer.media[index];
    let is_twin = |other: &Media| {
        (other.kind(), &other.address, other.port) == (own.kind(), &own.address, own.port)
            && !other.protocol.eq_ignore_ascii_case(&own.protocol)
    };
    let rank = |at: usize| (!offer.media[at].is_secure(), at);
    usable[index].filter(|line| !line.webrtc && own.port != DISCARD_PORT)?;
    (0..usable.len())
        .find(|&at| usable[at].is_some() && is_twin(&offer.media[at]) && rank(at) < rank(index))
}

/// Whether an m-line is for slides that are sent and shown only with a floor that nobody will grant: the host
/// has no `floor_control`, or not over TLS. Accepted, it would take a share of the rate, and keep a screen
/// share out of the main picture.
pub(super) fn needs_floor(offer: &Description, offered: &Media, floor_control: bool) -> bool {
    let governs = |control: &Media| {
        let (labels, protocol) = (&control.floor_labels, control.protocol.to_ascii_uppercase());
        protocol.ends_with("BFCP")
            && (!floor_control || protocol.contains("TLS"))
            && !control.is_rejected()
            && (labels.is_empty() || offered.label.as_ref().is_none_or(|own| labels.contains(own)))
    };
    is_slides(offered) && offer.media.iter().any(governs)
}
