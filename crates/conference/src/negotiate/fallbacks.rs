//! The m-lines on which a browser offers to send one camera or screen in further codecs.

use trestle_wire::payload::Kind;
use trestle_wire::sdp::{Description, Direction};

use crate::terms::LineTerms;

/// For one source. Each costs its sender an encoder while it is watched.
const MAX_FALLBACKS: usize = 4;

/// Marks the fallbacks among the accepted `lines`. Each must come after the m-line that it is for.
pub(super) fn mark(offer: &Description, lines: &mut [Option<&mut LineTerms>]) {
    for (index, offered) in offer.media.iter().enumerate() {
        let (earlier, rest) = lines.split_at_mut(index);
        let line = rest[0].as_mut().filter(|line| line.webrtc && line.kind == Kind::Video);
        let Some((line, mid)) = line.zip(offered.fallback_for.as_ref()) else { continue };
        let accepted =
            || earlier.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?)));
        let main =
            accepted().find(|(_, main)| main.mid.as_ref() == Some(mid)).filter(|(at, main)| {
                let others = accepted().filter(|(_, other)| other.fallback_for == Some(*at));
                main.kind == Kind::Video
                    && main.direction.sends()
                    && main.fallback_for.is_none()
                    && others.count() < MAX_FALLBACKS
            });
        match main {
            Some((at, main)) => (line.fallback_for, line.slides) = (Some(at), main.slides),
            // Alone, it would pass for another camera.
            None => line.direction = Direction::new(false, line.direction.receives()),
        }
    }
}
