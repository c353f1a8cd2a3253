//! SRTP's counters and its replay list, under each suite.

use trestle_transport::srtp::{MasterKey, Opener, Profile, Sealer};
use trestle_transport::{Refused, sdes};
use trestle_wire::Ssrc;
use trestle_wire::rtp::{Head, Header};
use trestle_wire::sdp::Crypto;

fn each_suite(test: impl Fn(Sealer, Opener)) {
    for profile in [Profile::Aes128CmSha1_80, Profile::Aes128Gcm, Profile::Aes256Gcm] {
        let key = MasterKey::random(profile);
        test(Sealer::new(&key), Opener::new(&key));
    }
}

fn sealed(sealer: &Sealer, ssrc: u32, index: u64) -> Vec<u8> {
    let (mut head, ssrc) = (Head::new(), Ssrc(ssrc));
    Header { ssrc, sequence_number: index as u16, ..<_>::default() }.write(
        None,
        &[(1, b"x")],
        false,
        &mut head,
    );
    let mut packet = [&head[..], b"payload"].concat();
    sealer.seal_rtp(&mut packet, 0, head.len(), ssrc, index);
    packet
}

fn open(opener: &mut Opener, datagram: &[u8]) -> Result<(), Refused> {
    let mut plain = Vec::new();
    opener.open(datagram, &mut plain).map(|()| assert!(plain.ends_with(b"payload")))
}

#[test]
fn a_stream_that_starts_at_65530_and_loses_its_first_ten_packets_decrypts() {
    each_suite(|sealer, mut opener| {
        (65_540..65_560).for_each(|index| open(&mut opener, &sealed(&sealer, 1, index)).unwrap());
    });
}

#[test]
fn each_ssrc_has_its_own_rollover_counter_which_outlasts_reordering_and_a_long_outage() {
    each_suite(|sealer, mut opener| {
        for (ssrc, index) in [
            (1, 65_534),
            (2, 5),
            (1, 65_537),
            (1, 65_535),
            (2, 6),
            (1, 110_000),
            (1, 131_073),
            (2, 7),
        ] {
            assert_eq!(open(&mut opener, &sealed(&sealer, ssrc, index)), Ok(()), "{ssrc} {index}");
        }
    });
}

#[test]
fn a_packet_is_taken_once_and_only_within_the_window() {
    each_suite(|sealer, mut opener| {
        let replayed = Err(Refused::Replayed);
        for (index, expected) in [
            (100, Ok(())),
            (100, replayed),
            (1100, Ok(())),
            (100, replayed),
            (101, Ok(())),
            (76, replayed),
            (2148, Ok(())),
            (1125, Ok(())),
        ] {
            assert_eq!(open(&mut opener, &sealed(&sealer, 1, index)), expected, "{index}");
        }
    });
}

#[test]
fn no_changed_or_shortened_packet_is_taken_and_none_spoils_the_real_one() {
    each_suite(|mut sealer, mut opener| {
        let mut rtcp = [&[0x80, 201, 0, 3, 0, 0, 0, 1, 0][..], b"payload"].concat();
        sealer.seal_rtcp(&mut rtcp, 0);
        for datagram in [sealed(&sealer, 1, 9), rtcp] {
            assert!(!datagram.windows(7).any(|window| window == b"payload"));
            for at in 0..datagram.len() {
                let mut changed = datagram.clone();
                changed[at] ^= 1;
                assert!(
                    open(&mut opener, &changed).is_err()
                        && open(&mut opener, &datagram[..at]).is_err()
                );
            }
            assert_eq!(
                [(); 2].map(|()| open(&mut opener, &datagram)),
                [Ok(()), Err(Refused::Replayed)]
            );
        }
    });
}

#[test]
fn a_key_line_is_used_only_if_all_of_it_is_understood() {
    let key = "inline:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwd";
    let usable = |suite: &str, rest: &str| {
        sdes::read(&Crypto { tag: 1, suite: suite.into(), parameters: format!("{key}{rest}") })
            .is_some()
    };
    for (rest, expected) in [
        ("", true),
        ("|2^31", true),
        (" WSH=128", true),
        ("|2^31|1:4", false),
        (" UNENCRYPTED_SRTP", false),
        ("AAAA", false),
    ] {
        assert_eq!(usable("AES_CM_128_HMAC_SHA1_80", rest), expected, "{rest}");
    }
    assert!(!usable("AES_CM_128_HMAC_SHA1_32", "") && !usable("AEAD_AES_128_GCM", ""));
}
