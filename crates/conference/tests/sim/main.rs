//! Whole conferences in virtual time, from a seed. One file for each behaviour.

mod support;

mod answers;
mod asks;
mod audio;
mod bad_input;
mod bounding_set;
mod bundle;
mod cameras;
mod collisions;
mod congestion;
mod decoding;
mod dissection;
mod fallbacks;
mod fast_path;
mod fast_start;
mod figures;
mod formats;
mod holds;
mod key_frames;
mod layer_refresh;
mod layers;
mod life_cycle;
mod loss;
mod nal_units;
mod no_picture;
mod numbering;
mod odd_packets;
mod packetizers;
mod phones;
mod rate_limits;
mod reference_pictures;
mod repair;
mod reports;
mod screens;
mod seating;
mod shards;
mod shedding;
mod simulcast;
mod speakers;
mod taps;
mod trade_off;
mod trials;
mod trunk;

/// The same behaviours again, with the peers on three shards.
#[path = "."]
#[allow(clippy::duplicate_mod)]
mod spread {
    mod audio;
    mod bad_input;
    mod bounding_set;
    mod bundle;
    mod collisions;
    mod congestion;
    mod decoding;
    mod fallbacks;
    mod formats;
    mod holds;
    mod key_frames;
    mod layer_refresh;
    mod layers;
    mod life_cycle;
    mod loss;
    mod nal_units;
    mod no_picture;
    mod numbering;
    mod odd_packets;
    mod phones;
    mod rate_limits;
    mod reference_pictures;
    mod repair;
    mod reports;
    mod screens;
    mod seating;
    mod simulcast;
    mod speakers;
    mod taps;
    mod trade_off;
}

/// And with one of those shards on one node, and two on another.
#[path = "."]
#[allow(clippy::duplicate_mod)]
mod cascaded {
    mod audio;
    mod bad_input;
    mod bounding_set;
    mod bundle;
    mod collisions;
    mod congestion;
    mod decoding;
    mod fallbacks;
    mod formats;
    mod holds;
    mod key_frames;
    mod layer_refresh;
    mod layers;
    mod life_cycle;
    mod loss;
    mod nal_units;
    mod no_picture;
    mod numbering;
    mod odd_packets;
    mod phones;
    mod rate_limits;
    mod reference_pictures;
    mod repair;
    mod reports;
    mod screens;
    mod seating;
    mod simulcast;
    mod speakers;
    mod taps;
    mod trade_off;
}
