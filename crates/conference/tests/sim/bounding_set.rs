//! The bounding set, and the sharing of a leg's rate.

use proptest::prelude::*;
use trestle_conference::rate::{Step, Tuple, allocate, bounding_set};
use trestle_wire::Bitrate;

use crate::support::cases;

fn tuple(bitrate: u64, overhead: u16) -> Tuple {
    Tuple { bitrate: Bitrate(bitrate), overhead }
}

#[test]
fn the_example_of_rfc_5104_crosses_at_31_25_packets_a_second() {
    let (a, b) = (tuple(35_000, 40), tuple(40_000, 60));
    let set = bounding_set([("b", b), ("c", tuple(45_000, 40)), ("a", a)], None);
    let found: Vec<_> = set.iter().map(|bound| (bound.owner, bound.from_packet_rate)).collect();
    assert_eq!(found, [("a", 0.0), ("b", 31.25)]);
    assert_eq!((a.net_at(31.25), b.net_at(31.25)), (25_000.0, 25_000.0));
    assert_eq!((a.net_at(20.0), b.net_at(20.0)), (28_600.0, 30_400.0));
    assert_eq!((a.net_at(40.0), b.net_at(40.0)), (22_200.0, 20_800.0));
    assert_eq!(bounding_set([("b", b), ("a", a)], Some(31)).len(), 1);
}

/// The tuples that are strictly lowest somewhere that a sender can be. Every line is tried just
/// after each point at which the order of the lines can change, in exact integers.
fn brute_force(tuples: &[Tuple], smaxpr: Option<u64>) -> Vec<Tuple> {
    let line = |t: &Tuple| (i128::from(t.bitrate.0), 8 * i128::from(t.overhead));
    let crossings = tuples.iter().flat_map(|a| tuples.iter().map(move |b| (line(a), line(b))));
    let crossings =
        crossings.map(|(a, b)| (a.0 - b.0, a.1 - b.1)).filter(|(n, d)| *n > 0 && *d > 0);
    let mut lowest = Vec::new();
    for (rate, per) in crossings.chain([(0, 1)]) {
        let net = |t: &Tuple| line(t).0 * per - line(t).1 * rate;
        let binding = tuples.iter().min_by_key(|t| (net(t), -line(t).1)).unwrap();
        if rate == 0
            || (net(binding) > 0 && smaxpr.is_none_or(|most| rate < i128::from(most) * per))
        {
            lowest.push(*binding);
        }
    }
    lowest.sort_by_key(|tuple| tuple.overhead);
    lowest.dedup();
    lowest
}

fn any_tuple() -> impl Strategy<Value = Tuple> {
    // The coarse kind makes ties and three lines through one point common.
    let coarse = (0..12u64, 0..8u16).prop_map(|(rate, overhead)| tuple(rate * 8000, overhead * 10));
    prop_oneof![
        coarse,
        (30_000..60_000u64, 0..512u16).prop_map(|(rate, overhead)| tuple(rate, overhead))
    ]
}

fn any_steps() -> impl Strategy<Value = Vec<Step>> {
    prop::collection::btree_set(1..1000u64, 0..5).prop_map(|costs| {
        costs.into_iter().map(|cost| Step { cost: Bitrate(cost), price: Bitrate(cost) }).collect()
    })
}

proptest! {
    #![proptest_config(cases(5000))]

    #[test]
    fn the_bounding_set_is_what_brute_force_finds(
        tuples in prop::collection::vec(any_tuple(), 1..10),
        smaxpr in prop::option::of(1..200u64),
    ) {
        let set = bounding_set(tuples.iter().map(|tuple| ((), *tuple)), smaxpr);
        prop_assert_eq!(Vec::from_iter(set.iter().map(|bound| bound.tuple)), brute_force(&tuples, smaxpr));
    }

    #[test]
    fn an_allocation_keeps_to_its_budget_and_serves_lowest_steps_first(
        slots in prop::collection::vec(any_steps(), 0..6),
        budget in 0..3000u64,
    ) {
        let chosen = allocate(Bitrate(budget), &Vec::from_iter(slots.iter().map(Vec::as_slice)));
        let cost = |(steps, choice): (&Vec<Step>, &Option<usize>)| choice.map_or(0, |step| steps[step].cost.0);
        let spent: u64 = slots.iter().zip(&chosen).map(cost).sum();
        prop_assert!(spent <= budget);
        let everyone_fits = slots.iter().filter_map(|steps| steps.first()).map(|step| step.cost.0).sum::<u64>() <= budget;
        for (steps, choice) in slots.iter().zip(&chosen) {
            prop_assert!(!everyone_fits || choice.is_some() != steps.is_empty());
            let next = steps.get(choice.map_or(0, |step| step + 1));
            prop_assert!(next.is_none_or(|next| spent - cost((steps, choice)) + next.cost.0 > budget));
        }
    }
}
