//! The two roles against each other on a bad network, and each against arbitrary messages.

use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::*;

const TICK: Duration = Duration::from_millis(250);

/// The same cases on every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
fn repeatable(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A server and a client, each the other's device.
struct Pair {
    sides: [Session; 2],
    /// What is on its way to each.
    flights: [Vec<Vec<u8>>; 2],
    now: Instant,
}

impl Pair {
    fn new(version: u8) -> Self {
        let offered = format!("5 UDP/BFCP *, a=bfcpver:{version}");
        let client = terms(&format!("{offered}, {SERVES}"));
        let sides = [Session::new(terms(&offered), 0), Session::new(client, 9999)];
        Self { sides, flights: Default::default(), now: Instant::now() }
    }

    /// `copies` says how often each message arrives, and `swaps` that those of a tick come reversed.
    fn tick(&mut self, copies: usize, swaps: bool) {
        self.now += TICK;
        for side in 0..2 {
            let mut arrivals = std::mem::take(&mut self.flights[side]);
            if swaps {
                arrivals.reverse();
            }
            for bytes in arrivals.iter().cycle().take(copies * arrivals.len()) {
                self.sides[side].receive(bytes, self.now).unwrap();
            }
            let sent = std::iter::from_fn(|| self.sides[side].poll_transmit(self.now));
            self.flights[1 - side].extend(sent);
        }
    }

    /// Who sees the other as presenting, once all is quiet.
    fn settle(&mut self) -> [bool; 2] {
        (0..400).for_each(|_| self.tick(1, false));
        assert!(self.sides.iter().all(|side| side.deadline().is_none()));
        self.sides.each_ref().map(Session::device_presents)
    }
}

fn attribute() -> impl Strategy<Value = Attribute> {
    prop_oneof![
        (1..3u16).prop_map(Attribute::FloorId),
        (4095..4100u16).prop_map(Attribute::FloorRequestId),
        (1..4u16, 1..8u8, prop::option::of(6..9u16)).prop_map(|(id, status, user)| information(
            id,
            status.into(),
            user
        )),
    ]
}

proptest! {
    #![proptest_config(repeatable(500))]

    #[test]
    fn after_any_loss_both_roles_agree_on_a_presenter(
        version in 1..3u8,
        steps in prop::collection::vec((0..8usize, 0..3usize, any::<bool>(), 1..40usize), 0..30),
        newest in 0..2usize,
    ) {
        let (mut pair, mut presenting) = (Pair::new(version), [false; 2]);
        for (side, copies, swaps, ticks) in steps {
            if side < 4 {
                presenting[side % 2] ^= true;
                pair.sides[side % 2].set_others_presenting(presenting[side % 2]);
            }
            (0..if side == 7 { ticks } else { ticks % 3 }).for_each(|_| pair.tick(copies, swaps));
        }
        let seen = pair.settle();
        match presenting {
            [true, true] => prop_assert_ne!(seen[0], seen[1]),
            [server, client] => prop_assert_eq!(seen, [client, server]),
        }
        [false, true].into_iter().for_each(|on| pair.sides[newest].set_others_presenting(on));
        prop_assert_eq!(pair.settle(), [newest == 1, newest == 0]);
    }

    #[test]
    fn no_floor_message_brings_more_than_a_response_and_two_notifications(
        protocol in "UDP|TCP",
        role in prop::sample::select(&["a=x", SERVES]),
        steps in prop::collection::vec(
            (0..20u8, 1..3u8, 0..4u8, prop::collection::vec(attribute(), 0..3)), 0..40),
    ) {
        let mut call = Call::new(&format!("5 {protocol}/BFCP *, {role}"));
        call.others(true);
        for (primitive, version, action, attributes) in steps {
            call.version = version;
            let sent = match action {
                0 => call.others(version == 1),
                1 => call.respond(primitive.into(), &attributes),
                _ => call.ask(primitive.into(), &attributes),
            };
            prop_assert!(sent.len() <= 3, "{sent:?}");
            call.wait(u64::from(action));
        }
    }
}
