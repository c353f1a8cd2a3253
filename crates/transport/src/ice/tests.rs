//! Which ICE checks move the selected pair.

use std::time::Instant;

use is::stun::{StunMessage, TransId};
use trestle_wire::sdp::IceCredentials;

use super::{Agent, Pair, SILENT_PAIR, hmac_sha1, new_credentials};
use crate::Refused;

fn pair(port: u16) -> Pair {
    Pair { remote: ([192, 0, 2, 1], port).into(), local: None, connection: None }
}

/// A check with USE-CANDIDATE, in a transaction of its own.
fn nomination(to: &IceCredentials, priority: u32) -> Vec<u8> {
    let (username, mut bytes) = (format!("{}:peer", to.ufrag), vec![0; 256]);
    let check = StunMessage::binding_request(&username, TransId::new(), true, 1, priority, true);
    let len = check.to_bytes(Some(to.password.as_bytes()), &mut bytes, hmac_sha1).unwrap();
    bytes.truncate(len);
    bytes
}

/// Nominates the pair of `port`, and returns the port that is then selected.
fn nominate(agent: &mut Agent, port: u16, priority: u32, now: Instant) -> u16 {
    agent.answer(pair(port), &nomination(&agent.credentials, priority), now).unwrap();
    agent.selected().unwrap().remote.port()
}

#[test]
fn a_check_repeated_from_another_address_is_refused() {
    let (mut agent, start) = (Agent::new(new_credentials("")), Instant::now());
    let check = nomination(&agent.credentials, 100);
    agent.answer(pair(1), &check, start).unwrap();
    assert_eq!(agent.answer(pair(2), &check, start + SILENT_PAIR).err(), Some(Refused::Replayed));
    assert!(agent.selected() == Some(&pair(1)) && !agent.has_checked(pair(2)));
}

#[test]
fn a_retransmitted_check_is_answered_and_changes_nothing() {
    let (mut agent, start) = (Agent::new(new_credentials("")), Instant::now());
    let check = nomination(&agent.credentials, 100);
    let first = agent.answer(pair(1), &check, start).unwrap();
    assert_eq!(nominate(&mut agent, 2, 200, start), 2);
    let again = agent.answer(pair(1), &check, start + SILENT_PAIR).unwrap();
    assert!(first.fresh && !again.fresh && again.reply == first.reply);
    assert_eq!(agent.selected(), Some(&pair(2)));
}

#[test]
fn a_nomination_needs_a_higher_priority_a_restart_or_silence() {
    let (mut agent, start) = (Agent::new(new_credentials("")), Instant::now());
    assert_eq!(nominate(&mut agent, 1, 100, start), 1);
    assert_eq!(nominate(&mut agent, 2, 100, start), 1);
    assert_eq!(nominate(&mut agent, 2, 100, start), 1);
    assert_eq!(nominate(&mut agent, 3, 101, start), 3);
    agent.restart(new_credentials(""));
    assert_eq!(nominate(&mut agent, 4, 50, start), 4);
    assert_eq!(nominate(&mut agent, 5, 10, start + SILENT_PAIR), 5);
}
