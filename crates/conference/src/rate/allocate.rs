//! Shares a leg's rate among its slots.

use trestle_wire::Bitrate;

/// One thing that a slot could carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step {
    /// The rate that it takes.
    pub cost: Bitrate,
    /// The rate that must be free for it to be chosen. This is above the cost for a change and may
    /// be below it for staying, which makes changing a layer harder than keeping it.
    pub price: Bitrate,
}

/// Chooses a step for each slot, or none. Slots come in order of priority, and each one's steps in
/// order of rising worth.
///
/// Everyone gets a lowest step before anyone gets more. Then the slots rise in turns, one step at a
/// time; a slot may pass over a step that it cannot pay for.
pub fn allocate(budget: Bitrate, slots: &[&[Step]]) -> Vec<Option<usize>> {
    let mut chosen: Vec<Option<usize>> = vec![None; slots.len()];
    let mut spent = Bitrate::ZERO;
    loop {
        let mut anyone_rose = false;
        for (steps, choice) in slots.iter().zip(&mut chosen) {
            let others = spent - choice.map_or(Bitrate::ZERO, |step| steps[step].cost);
            let higher = choice.map_or(0, |step| step + 1)..steps.len();
            if let Some(step) = higher.into_iter().find(|&i| steps[i].price <= budget - others) {
                (*choice, spent, anyone_rose) = (Some(step), others + steps[step].cost, true);
            }
        }
        if !anyone_rose {
            return chosen;
        }
    }
}
