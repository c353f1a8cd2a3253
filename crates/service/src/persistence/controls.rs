//! The stored caps, pins and mutes of a leg.

use trestle_conference::negotiate::Agreement;
use trestle_conference::view::LegView;
use trestle_conference::{Caps, Conference, Io, LegKey, SlotPreferences};
use trestle_engine::{Engine, LegRef, Stopped};
use trestle_wire::Bitrate;
use trestle_wire::payload::Kind;
use trestle_wire::sdp::Media;

use crate::store::records::{Controls, Slot};

/// `controls`, with what a leg now has. What it had on m-lines that are on hold stays.
pub(super) fn updated(mut controls: Controls, leg: &LegView) -> Controls {
    (controls.max_temporal_layer, controls.max_bitrate) = (leg.max_temporal_layer, leg.max_bitrate);
    for source in &leg.sources {
        let kind = if source.kind == Kind::Audio.name() { Kind::Audio } else { Kind::Video };
        controls.locks = controls.locks.with(kind, source.mute_locked);
    }
    controls.muted.extend(leg.sources.iter().map(|source| (source.index, source.muted)));
    controls.slots.extend(leg.slots.iter().map(|slot| {
        let preferences = Slot {
            pin: slot.pin.clone(),
            max_height: slot.max_height,
            max_temporal_layer: slot.max_temporal_layer,
            max_bitrate: slot.max_bitrate,
        };
        (slot.index, preferences)
    }));
    controls
}

/// Forgets those of the m-lines that a new offer uses for another kind of media.
pub(super) fn forget_reused_lines(controls: &mut Controls, old: &Agreement, new: &Agreement) {
    let same_kind = |line: &usize| {
        let [old, new] = [old, new].map(|it| it.answer.media.get(*line).and_then(Media::kind));
        old == new
    };
    controls.slots.retain(|line, _| same_kind(line));
    controls.muted.retain(|line, _| same_kind(line));
}

/// Applies them on the leg's worker.
pub(crate) async fn enforce_controls(
    engine: &Engine,
    leg: LegRef,
    controls: Controls,
) -> Result<(), Stopped> {
    engine.with_leg(leg, |conference, leg, io| apply(controls, conference, leg, io)).await.map(drop)
}

/// A pin whose source has gone is left out.
pub(super) fn apply(controls: Controls, conference: &mut Conference, leg: LegKey, io: &mut Io<'_>) {
    let Controls { max_temporal_layer, max_bitrate, slots, muted, locks } = controls;
    for (kind, locked) in locks.by_kind() {
        conference.lock_mute(leg, kind, locked, io);
    }
    conference.cap(leg, |own| *own = caps(max_temporal_layer, max_bitrate), io);
    for &line in muted.keys().chain(slots.keys()) {
        let preferences = slots.get(&line).map(|slot| SlotPreferences {
            pin: slot.pin.clone(),
            max_height: slot.max_height,
            caps: caps(slot.max_temporal_layer, slot.max_bitrate),
        });
        let is_muted = muted.get(&line) == Some(&true);
        conference.remember(leg, line, is_muted, preferences.unwrap_or_default());
    }
    for (line, is_muted) in muted {
        _ = conference.mute(leg, line, is_muted, io);
    }
    for (line, slot) in slots {
        // In two steps, so that a pin that fails does not take the limits with it.
        let limits = (slot.max_height, caps(slot.max_temporal_layer, slot.max_bitrate));
        _ = conference.set_preferences(leg, line, |own| (own.max_height, own.caps) = limits, io);
        _ = conference.set_preferences(leg, line, |own| own.pin = slot.pin, io);
    }
}

fn caps(max_temporal_layer: Option<u8>, max_bitrate: Option<u64>) -> Caps {
    Caps { max_temporal_layer, max_bitrate: max_bitrate.map(Bitrate) }
}
