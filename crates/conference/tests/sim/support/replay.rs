//! A real stream through the bridge, over a good or a bad network.

use str0m_netem::Probability;
use trestle_endpoint::assembler::Frame;
use trestle_endpoint::capture::Captured;

use super::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Network {
    Clean,
    /// Loss, reordering and duplication on both legs, with NACKs to mend them.
    Repaired,
    /// The same, at less loss, with nothing to mend it.
    Unrepaired,
}

fn bad_link(loss: f32, seed: u64) -> NetemConfig {
    let link = NetemConfig::new().latency(ms(25)).jitter(ms(20)).reorder_gap(7);
    link.loss(random_loss(loss)).duplicate(Probability::new(0.03)).seed(seed)
}

/// Plays a stream through the bridge while the receiver's layer cap changes at random.
pub(crate) fn play(stream: &[Captured], network: Network, seed: u64) -> Vec<Frame> {
    let mut sim = Sim::with(seed, Settings::default());
    let feedback = if network == Network::Repaired { "nack" } else { "" };
    let (receiver, sender) = (sim.receiver(feedback), sim.silent_sender(feedback));
    sim[sender].script = stream.iter().cloned().collect();
    (sim[sender].repairs, sim[receiver].repairs) =
        (network == Network::Repaired, network == Network::Repaired);
    // These senders cannot be asked for a key frame, so their first one is let through.
    sim.run(stream[0].at + ms(200));
    if network != Network::Clean {
        let loss = if network == Network::Repaired { 0.05 } else { 0.004 };
        sim[sender].up.set(bad_link(loss, seed));
        sim[receiver].down.set(bad_link(loss, seed + 1000));
    }
    while !sim[sender].script.is_empty() {
        let (cap, span) = (sim.rng.u8(0..=2), sim.rng.u64(10..300));
        sim.cap_layer(receiver, cap);
        sim.run(ms(span));
    }
    sim.run(ms(500));
    if network == Network::Clean {
        sim[receiver].frames()
    } else {
        sim[receiver].frames_despite_loss()
    }
}
