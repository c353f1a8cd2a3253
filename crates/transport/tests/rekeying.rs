//! What an SDES session hears as offers change the peer's key, or leave it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use trestle_transport::Refused;
use trestle_transport::plain::{Channel, Offered, PlainSession};
use trestle_transport::sdes::{self, Keys};
use trestle_transport::srtp::{MasterKey, Opener, Profile, Sealer};
use trestle_wire::Ssrc;
use trestle_wire::sdp::{Description, Media};

const ROLLOVER: u64 = 1 << 16;
const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];

fn media(extra: &str) -> Media {
    let offer = format!("v=0\nc=IN IP4 192.0.2.1\nm=audio 5000 RTP/SAVP 0\na=rtcp-mux\n{extra}");
    offer.parse::<Description>().unwrap().media.remove(0)
}

fn new_key() -> MasterKey {
    MasterKey::random(Profile::Aes128CmSha1_80)
}

fn rtp(key: &MasterKey, index: u64, timestamp: u32) -> Vec<u8> {
    let number = (index as u16).to_be_bytes();
    let mut packet = [&[0x80, 0][..], &number, &timestamp.to_be_bytes(), &[0, 0, 0, 7, 1]].concat();
    Sealer::new(key).seal_rtp(&mut packet, 0, 12, Ssrc(7), index);
    packet
}

/// A packet of a stream whose timestamps follow its indices.
fn steady(key: &MasterKey, index: u64) -> Vec<u8> {
    rtp(key, index, index as u32 * 160)
}

fn rtcp(sealer: &mut Sealer, body: u8) -> Vec<u8> {
    let mut packet = [&REPORT[..], &[body; 4]].concat();
    sealer.seal_rtcp(&mut packet, 0);
    packet
}

struct Call {
    session: PlainSession,
    local: MasterKey,
    latch: bool,
    now: Instant,
}

impl Call {
    fn new(remote: &MasterKey, latch: bool) -> Self {
        let (local, offered) = (new_key(), Offered::new(&media(""), latch).unwrap());
        let keys = Keys { local: local.clone(), remote: remote.clone() };
        Self { session: PlainSession::new(offered, Some(keys)), local, latch, now: Instant::now() }
    }

    /// A call whose peer has come to rollover count 2.
    fn long(remote: &MasterKey) -> Self {
        let mut call = Self::new(remote, false);
        (1..=7).for_each(|step| call.hear(&steady(remote, step * 20_000)).unwrap());
        call
    }

    fn offer(&mut self, remote: &MasterKey) {
        let keys = Keys { local: self.local.clone(), remote: remote.clone() };
        self.session.renew(Offered::new(&media(""), self.latch).unwrap(), Some(keys));
    }

    fn hear_from(&mut self, host: u8, datagram: &[u8]) -> Result<(), Refused> {
        let from = (Channel::Rtp, ([192, 0, 2, host], 5000).into());
        self.session.receive_on(from.0, from.1, datagram, &mut Vec::new(), self.now).map(drop)
    }

    fn hear(&mut self, datagram: &[u8]) -> Result<(), Refused> {
        self.hear_from(1, datagram)
    }
}

#[test]
fn a_new_key_is_heard_at_once_whether_the_rollover_count_is_kept_or_starts_again() {
    for next in [140_001, 140_001 % ROLLOVER, 3 * ROLLOVER + 1, 5] {
        let (mut call, key) = (Call::long(&new_key()), new_key());
        // An offer under which nothing is sent forgets nothing.
        call.offer(&new_key());
        call.offer(&key);
        assert!((next..next + 3).all(|index| call.hear(&steady(&key, index)).is_ok()), "{next}");
    }
}

#[test]
fn a_rollover_count_that_the_bridge_never_saw_is_found() {
    for (count, lost) in [(2, 0), (5, 0), (30, 7), (256, 63)] {
        let key = new_key();
        let mut call = Call::new(&key, false);
        let heard = (0..100).filter(|n| call.hear(&steady(&key, count * ROLLOVER + n)).is_ok());
        assert_eq!(heard.count(), 100 - lost, "{count}");
    }
}

#[test]
fn rtp_under_the_old_key_is_heard_for_a_while_and_only_once() {
    let [old, new] = [(); 2].map(|()| new_key());
    let mut call = Call::long(&old);
    call.offer(&new);
    assert_eq!(call.hear(&steady(&old, 140_001)), Ok(()));
    assert_eq!(call.hear(&steady(&new, 3)), Ok(()));
    assert_eq!(call.hear(&steady(&old, 140_002)), Ok(()));
    assert_eq!(call.hear(&steady(&old, 140_002)), Err(Refused::Replayed));
    assert_eq!(call.hear(&rtcp(&mut Sealer::new(&old), 0)), Err(Refused::Unauthenticated));
    call.now += Duration::from_secs(5);
    assert_eq!(call.hear(&steady(&old, 140_003)), Err(Refused::Unauthenticated));
    assert_eq!(call.hear(&steady(&new, 4)), Ok(()));
}

#[test]
fn the_old_key_cannot_latch() {
    let [old, new] = [(); 2].map(|()| new_key());
    let mut call = Call::new(&old, true);
    call.hear_from(5, &steady(&old, 1)).unwrap();
    call.offer(&new);
    assert_eq!(call.hear_from(5, &steady(&old, 2)), Ok(()));
    assert_eq!(call.hear_from(9, &steady(&old, 3)), Err(Refused::WrongAddress));
    assert_eq!(call.hear_from(6, &steady(&new, 1)), Ok(()));
    assert_eq!(call.session.latched()[0], Some(([192, 0, 2, 6], 5000).into()));
}

#[test]
fn a_key_that_comes_back_is_heard_and_its_old_packets_are_not() {
    let [a, b] = [(); 2].map(|()| new_key());
    let mut call = Call::long(&a);
    call.offer(&b);
    (8..16).for_each(|step| call.hear(&steady(&b, step * 20_000)).unwrap());
    call.offer(&a);
    assert_eq!(call.hear(&steady(&a, 300_001)), Ok(()));
    assert!((1..=7).all(|step| call.hear(&steady(&a, step * 20_000)).is_err()));
    assert_eq!(call.hear(&steady(&a, 300_002)), Ok(()));
}

#[test]
fn a_peer_that_starts_its_numbers_again_under_the_same_key_is_heard_and_a_replay_is_not() {
    for (index, timestamp) in [(0, 0), (2990, 5), (3000, 900_000), (4900, 77), (40_000, 0)] {
        let key = new_key();
        let mut call = Call::new(&key, false);
        let before: Vec<_> = (3000..5000).map(|index| steady(&key, index)).collect();
        before.iter().for_each(|packet| call.hear(packet).unwrap());
        call.offer(&key);
        for n in 0..200 {
            let packet = rtp(&key, index + u64::from(n), timestamp + n * 160);
            assert_eq!(
                [(); 2].map(|()| call.hear(&packet)),
                [Ok(()), Err(Refused::Replayed)],
                "{index}"
            );
        }
        assert!(before.iter().all(|packet| call.hear(packet).is_err()));
    }
}

#[test]
fn an_srtcp_index_that_starts_again_is_heard_and_a_replay_is_not() {
    let key = new_key();
    let (mut call, mut sent) = (Call::new(&key, false), Vec::new());
    for run in 0..3 {
        let mut sealer = Sealer::new(&key);
        sent.extend(
            (0..20).map(|_| rtcp(&mut sealer, run)).inspect(|packet| call.hear(packet).unwrap()),
        );
        call.offer(&key);
        assert!(sent.iter().all(|packet| call.hear(packet) == Err(Refused::Replayed)));
    }
}

#[test]
fn no_packet_is_heard_twice_however_often_the_peer_starts_again() {
    let key = new_key();
    let (mut call, mut heard) = (Call::new(&key, false), HashSet::new());
    for run in 0..100u32 {
        let (index, timestamp) = (run * 7919 % 3000, run.wrapping_mul(0x9E37_79B1));
        for n in 0..20 {
            let packet = rtp(&key, (index + n).into(), timestamp.wrapping_add(n * 160));
            let is_heard = call.hear(&packet).is_ok();
            assert!(is_heard || run > 32);
            heard.extend(is_heard.then_some(packet));
        }
    }
    assert!(heard.iter().all(|packet| call.hear(packet).is_err()));
}

#[test]
fn the_bridge_uses_no_srtcp_index_twice_as_encryption_of_rtcp_goes_off_and_on() {
    let line = sdes::write(1, &new_key());
    let (mut session, mut previous, mut opener) = (None::<PlainSession>, None, None);
    for parameter in ["", " UNENCRYPTED_SRTCP", ""] {
        let offer = media(&format!("a=crypto:1 {} {}{parameter}", line.suite, line.parameters));
        let (offered, mut answer) = (Offered::new(&offer, false).unwrap(), Media::default());
        let keys = sdes::answer(&offer, previous.as_ref(), &mut answer).unwrap();
        let opener = opener.get_or_insert_with(|| Opener::new(&keys.local));
        let session = session.get_or_insert_with(|| PlainSession::new(offered, None));
        session.renew(offered, Some(keys));
        let packet = rtcp(session.sealer().unwrap(), 9);
        assert_eq!(opener.open(&packet, &mut Vec::new()), Ok(()));
        assert_eq!(packet[8..12] == [9; 4], !parameter.is_empty());
        assert_eq!(
            answer.crypto[0].parameters.contains("UNENCRYPTED_SRTCP"),
            !parameter.is_empty()
        );
        previous = Some(answer);
    }
}

#[test]
fn the_mki_of_each_packet_names_its_key() {
    for profile in [Profile::Aes128CmSha1_32, Profile::Aes128Gcm] {
        let [first, second] = [(); 2].map(|()| sdes::write(1, &MasterKey::random(profile)));
        let key = |parameters: String| {
            let line = media(&format!("a=crypto:1 {} {parameters}", first.suite));
            sdes::read(&line.crypto[0]).unwrap()
        };
        let (one, two) = (&first.parameters, &second.parameters);
        let mut call = Call::new(&key(format!("{one}|2^20|1:4;{two}|2^20|258:4")), false);
        let unknown = Err(Refused::Unauthenticated);
        for (n, (sender, expected)) in (0..).zip([
            (format!("{one}|1:4"), Ok(())),
            (format!("{two}|258:4"), Ok(())),
            (format!("{one}|258:4"), unknown),
            (format!("{one}|3:4"), unknown),
            (one.clone(), unknown),
        ]) {
            let sender = key(sender);
            assert_eq!(call.hear(&steady(&sender, n.into())), expected);
            assert_eq!(call.hear(&rtcp(&mut Sealer::new(&sender), n)), expected);
        }
    }
}
