//! TSTR and TSTN.

use trestle_wire::rtcp::TradeOff;

use crate::support::*;

fn tstr(number: u8, index: u8) -> impl FnOnce(Ssrc) -> Feedback {
    move |ssrc| Feedback::Tstr(TradeOff { ssrc, number, index })
}

/// The number and index of each TSTR or TSTN that a peer has had since the last call.
fn heard(sim: &mut Sim, id: Id) -> Vec<(u8, u8)> {
    let sender = sim[id].camera.ssrc;
    let entry = |(_, message)| match message {
        Feedback::Tstr(entry) if entry.ssrc == sender => Some((entry.number, entry.index)),
        Feedback::Tstn(entry) if entry.ssrc == ME => Some((entry.number, entry.index)),
        _ => None,
    };
    sim[id].feedback().into_iter().filter_map(entry).collect()
}

#[test]
fn the_sender_gets_one_tstr_with_the_median_and_receivers_the_index_in_force() {
    let mut sim = Sim::new();
    let [second, third, _silent] = [(); 3].map(|()| sim.receiver("ccm tstr"));
    let (sender, first) = sim.call_between("ccm tstr", "ccm tstr");
    for (receiver, index) in [(first, 31), (second, 2), (third, 10)] {
        sim.tell(receiver, tstr(40, index));
    }
    sim.run(ms(3000));
    assert_eq!(heard(&mut sim, sender).last().map(|(_, index)| *index), Some(10));
    assert_eq!(
        [first, second, third].map(|id| heard(&mut sim, id)),
        [(); 3].map(|()| vec![(40, 10)])
    );

    sim.leave(second);
    sim.run(ms(3000));
    assert!(matches!(heard(&mut sim, sender)[..], [(_, 20)]));
}

#[test]
fn our_tstr_is_repeated_under_its_number_until_the_tstn_whose_index_then_counts() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm tstr", "ccm tstr");
    sim[sender].camera.obeys = false;
    sim.tell(receiver, tstr(1, 25));
    sim.run(ms(2000));
    assert_eq!(heard(&mut sim, sender), [(1, 25); 3]);

    let own = sim[sender].agreement.terms.lines[0].as_ref().unwrap().ssrc;
    let message = Feedback::Tstn(TradeOff { ssrc: own, number: 1, index: 18 });
    sim.send_rtcp(sender, &[Packet::Feedback { sender: sim[sender].camera.ssrc, message }]);
    sim.tell(receiver, tstr(1, 25));
    sim.run(ms(10_000));
    assert_eq!(
        (heard(&mut sim, sender), heard(&mut sim, receiver)),
        (vec![], vec![(1, 25), (1, 18)])
    );
}

#[test]
fn only_the_highest_number_is_answered_even_with_no_source() {
    let mut sim = Sim::new();
    let receiver = sim.receiver("ccm tstr");
    for (number, index) in [(255, 1), (0, 2), (254, 3)] {
        sim.tell(receiver, tstr(number, index));
    }
    sim.run(ms(500));
    assert_eq!(heard(&mut sim, receiver), [(0, 2)]);
}

#[test]
fn a_receiver_is_told_the_index_that_the_sender_chose_and_any_later_one() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm tstr", "ccm tstr");
    sim[sender].camera.obeys = false;
    let own = sim[sender].agreement.terms.lines[0].as_ref().unwrap().ssrc;
    sim.tell(receiver, tstr(7, 31));
    sim.run(ms(300));
    let message = Feedback::Tstn(TradeOff { ssrc: own, number: 1, index: 5 });
    sim.send_rtcp(sender, &[Packet::Feedback { sender: sim[sender].camera.ssrc, message }]);
    sim.run(secs(2));
    assert_eq!(heard(&mut sim, receiver), [(7, 5)]);

    sim[sender].camera.obeys = true;
    let other = sim.receiver("ccm tstr");
    sim.tell(other, tstr(1, 9));
    sim.run(secs(2));
    assert_eq!([receiver, other].map(|id| heard(&mut sim, id)), [[(7, 20)], [(1, 20)]]);
}
