//! Which ICE checks are answered, and which move the selected pair.

use std::time::Instant;

use is::stun::{StunMessage, TransId};
use trestle_wire::sdp::IceCredentials;

use super::{Agent, Pair, SILENT_PAIR, addressee, hmac_sha1, new_credentials};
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

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), b' ');
    bytes
}

/// A check with USERNAME, the `signed` attributes, MESSAGE-INTEGRITY and the `unsigned` ones.
fn bare_check(to: &IceCredentials, id: u8, signed: &[u8], unsigned: &[u8]) -> Vec<u8> {
    let body = [&attribute(6, format!("{}:peer1", to.ufrag).as_bytes()), signed].concat();
    let header =
        |len: usize| [&[0, 1, 0, len as u8, 0x21, 0x12, 0xA4, 0x42][..], &[id; 12]].concat();
    let tag = hmac_sha1(to.password.as_bytes(), &[&header(body.len() + 24), &body]);
    [&header(body.len() + 24 + unsigned.len()), &body, &attribute(8, &tag), unsigned].concat()
}

#[test]
fn a_check_needs_only_a_username_and_its_integrity() {
    let (use_candidate, fingerprint) = (attribute(0x25, &[]), attribute(0x8028, &[0; 4]));
    let unknown = [attribute(0xC0FE, b"odd"), attribute(0x8022, &[0xFF])].concat();
    for (signed, unsigned) in
        [(&use_candidate[..], &fingerprint[..]), (&[], &[]), (&unknown, &unknown)]
    {
        let mut agent = Agent::new(new_credentials(""));
        let check = bare_check(&agent.credentials, 1, signed, unsigned);
        assert_eq!(addressee(&check), Some(agent.credentials.ufrag.as_str()));
        let reply = agent.answer(pair(1), &check, Instant::now()).unwrap().reply;
        let parsed = StunMessage::parse(&reply).unwrap();
        assert!(parsed.verify(agent.credentials.password.as_bytes(), hmac_sha1));
        assert_eq!((&reply[8..20], agent.selected()), (&[1; 12][..], Some(&pair(1))));
    }
}

#[test]
fn only_what_is_signed_counts() {
    let (mut agent, now) = (Agent::new(new_credentials("")), Instant::now());
    let (credentials, use_candidate) = (agent.credentials.clone(), attribute(0x25, &[]));
    agent.answer(pair(1), &bare_check(&credentials, 1, &[], &[]), now).unwrap();
    agent.answer(pair(2), &bare_check(&credentials, 2, &[], &use_candidate), now).unwrap();
    assert_eq!(agent.selected(), Some(&pair(1)));
    let check = bare_check(&credentials, 3, &use_candidate, &[]);
    for at in 0..check.len() {
        let mut changed = check.clone();
        changed[at] ^= 1;
        assert!(agent.answer(pair(3), &changed, now).is_err());
        assert!(agent.answer(pair(3), &check[..at], now).is_err());
    }
    agent.answer(pair(3), &check, now).unwrap();
    assert_eq!(agent.selected(), Some(&pair(3)));
}
