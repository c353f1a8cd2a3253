//! What is peculiar to a conference on several threads. The module `spread` checks all the rest.

use trestle_conference::Metric;

use crate::support::*;

fn on_two_shards() -> Sim {
    let mut sim = Sim::new();
    sim.spread = 2;
    sim
}

#[test]
fn a_packet_crosses_once_however_many_watch_it() {
    let mut sim = on_two_shards();
    let sender = sim.sender(ALL_FEEDBACK);
    let receivers: Vec<_> = (0..20).map(|_| sim.receiver("")).collect();
    sim.run(ms(2000));
    let before = (sim.relayed(), sim.source(sender).encodings[0].packets);
    receivers.iter().for_each(|id| drop(sim[*id].frames()));
    sim.run(ms(1000));
    assert_eq!(sim.relayed().0 as u64, sim.source(sender).encodings[0].packets - before.1);
    assert!(receivers.iter().all(|id| sim[*id].frames().len() == 30));
}

#[test]
fn video_that_a_shard_does_not_show_crosses_without_its_payload_until_it_does() {
    let mut sim = on_two_shards();
    let (first, viewer, second) =
        (sim.sender(ALL_FEEDBACK), sim.receiver(""), sim.sender(ALL_FEEDBACK));
    for shown in [first, second, first] {
        sim.pin(viewer, shown);
        sim.run(ms(3000));
        let (_, _, before) =
            (sim.relayed(), sim[viewer].frames(), sim.source(shown).encodings[0].bytes);
        sim.run(ms(1000));
        assert_eq!(sim.relayed().1 as u64, sim.source(shown).encodings[0].bytes - before);
        assert_eq!(sim[viewer].frames().len(), 30);
        assert_eq!(sim.slot(viewer).source, Some(sim.source(shown).id));
    }
}

#[test]
fn a_shard_that_fell_behind_resumes_at_a_key_frame() {
    for jam in [200, 5000] {
        let mut sim = on_two_shards();
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, "");
        sim.jam(true);
        sim.run(ms(jam));
        sim.jam(false);
        sim.run(ms(2000));
        assert!(sim.count(Metric::Dropped(DropReason::Overload)) > 0);
        assert_eq!(sim[sender].feedback().len(), 1);
        assert!(sim[receiver].frames_despite_loss().iter().any(|frame| frame.key));
        sim.run(ms(1000));
        assert_eq!(sim[receiver].frames().len(), 30);
    }
}
