//! The terms of what a peer sends, where they differ from those of what it is sent.

use std::sync::Arc;

use trestle_wire::payload::{FormatTerms, Kind, Profile};
use trestle_wire::sdp::{Description, Format, Media};

use super::{Agreement, formats};
use crate::terms::LineTerms;

impl Agreement {
    /// For an agreement that was made from the peer's answer to this `offer` of the bridge's. Each side sends
    /// with the other's payload types (RFC 3264 section 5.1). Some peers send with their own, so those are
    /// taken too where they are free.
    pub fn receive_as_offered(&mut self, offer: &Description) {
        (self.answer.session_id, self.answer.version) = (offer.session_id, offer.version);
        for (line, offered) in self.terms.lines.iter_mut().zip(&offer.media) {
            let Some(line) = line else { continue };
            let inbound = renumbered(line, offered);
            let is_known = |format| line.formats.contains(format);
            if !inbound.formats.iter().all(is_known) || inbound.event_types != line.event_types {
                Arc::make_mut(line).inbound = Some(inbound.into());
            }
        }
    }

    /// Says that the host carries the leg's signalling. Video that takes neither FIR nor PLI is then asked
    /// for key frames by [`crate::events::Advice::KeyFrame`], as often as it would be by FIR.
    pub fn use_signalling(&mut self) {
        self.terms.signalled = true;
        for line in self.terms.lines.iter_mut().flatten().filter(|line| line.kind == Kind::Video) {
            if !line.formats.iter().any(FormatTerms::takes_key_frame_requests) {
                let mut inbound = LineTerms::clone(line.of_source());
                inbound.formats.iter_mut().for_each(|format| format.feedback.fir = true);
                let line = Arc::make_mut(line);
                // Or a request would wait for the next regular report.
                (line.inbound, line.early_feedback) = (Some(inbound.into()), true);
            }
        }
    }
}

/// The format of the answer that stands for one of the offer.
fn counterpart<'a>(line: &'a LineTerms, offered: &Format) -> Option<&'a FormatTerms> {
    let fragments = Profile::of(offered)?.fragments;
    let alike = line.formats.iter().filter(|format| Some(format.codec) == offered.codec());
    alike.min_by_key(|format| {
        (format.profile.fragments != fragments, format.payload_type != offered.payload_type)
    })
}

fn renumbered(line: &LineTerms, offered: &Media) -> LineTerms {
    let is_free = |number: &u8| offered.formats.iter().all(|own| own.payload_type != *number);
    let mut inbound = LineTerms { formats: Vec::new(), ..line.clone() };
    inbound.contexts.retain(|(number, _)| is_free(number));
    for own in &offered.formats {
        let Some(format) = counterpart(line, own) else { continue };
        let payload_type = own.payload_type;
        let resend_type = format.resend_type.and(formats::resend_type(offered, payload_type));
        inbound.formats.push(FormatTerms { payload_type, resend_type, ..*format });
        let context = line.contexts.iter().find(|(number, _)| *number == format.payload_type);
        inbound.contexts.extend(context.map(|(_, context)| (payload_type, context.clone())));
    }
    inbound.formats.extend(line.formats.iter().filter(|format| is_free(&format.payload_type)));
    // The first is the one that the peer is expected to send.
    inbound.formats.sort_by_key(|own| line.formats.iter().position(|it| it.codec == own.codec));
    if inbound.formats.is_empty() {
        return line.clone();
    }
    inbound.fec = line.fec.and(formats::fec(offered, line.kind));
    inbound.event_types = formats::event_types(offered, &inbound.formats);
    inbound.event_types.extend(line.event_types.iter().filter(|number| is_free(number)));
    inbound
}
