//! The m-lines on which a browser offers to send one camera or screen in further codecs.
//!
//! They stand in an `a=group:FID` (RFC 5888 section 8), after the m-line that is always sent.

use trestle_wire::payload::Kind;
use trestle_wire::sdp::{Description, Direction};

use crate::terms::LineTerms;

/// Each costs its sender an encoder while it is watched.
const MAX_FALLBACKS: usize = 4;

/// Marks the fallbacks among the accepted `lines`. Returns the groups for the answer.
pub(super) fn mark_fallbacks(
    offer: &Description,
    lines: &mut [Option<&mut LineTerms>],
) -> Vec<Vec<String>> {
    let (mut agreed, mut grouped) = (Vec::new(), vec![false; lines.len()]);
    for flow in &offer.flows {
        let is_member = |index: &usize| {
            let media = &offer.media[*index];
            media.kind() == Some(Kind::Video)
                && media.mid.as_ref().is_some_and(|mid| flow.contains(mid))
                && !std::mem::replace(&mut grouped[*index], true)
        };
        let members = Vec::from_iter((0..lines.len()).filter(is_member));
        let Some((&first, others)) = members.split_first() else { continue };
        let main = lines[first].as_ref().filter(|line| line.direction.sends());
        let (slides, mut accepted) = (main.map(|main| main.slides), vec![first]);
        for &index in others {
            let Some(line) = lines[index].as_mut().filter(|line| line.webrtc) else { continue };
            match slides.filter(|_| accepted.len() <= MAX_FALLBACKS) {
                Some(slides) => {
                    (line.fallback_for, line.slides) = (Some(first), slides);
                    accepted.push(index);
                }
                // Alone, it would pass for another camera.
                None => line.direction = Direction::new(false, line.direction.receives()),
            }
        }
        let mids = accepted.iter().filter_map(|index| offer.media[*index].mid.clone());
        agreed.extend((accepted.len() > 1).then(|| mids.collect()));
    }
    agreed
}
