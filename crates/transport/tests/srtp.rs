//! SRTP's counters and its replay list, under each suite.

use trestle_transport::srtp::{MasterKey, Opener, Profile, Sealer};
use trestle_transport::{Refused, sdes};
use trestle_wire::Ssrc;
use trestle_wire::rtp::{Head, Header};
use trestle_wire::sdp::{Crypto, Media};

fn each_suite(test: impl Fn(Sealer, Opener)) {
    for profile in [
        Profile::Aes128CmSha1_80,
        Profile::Aes128CmSha1_32,
        Profile::Aes256CmSha1_80,
        Profile::Aes256CmSha1_32,
        Profile::Aes128Gcm,
        Profile::Aes256Gcm,
    ] {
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
        ("|2^31|1:4", true),
        ("|1:1", true),
        ("||1:128", true),
        ("|1048576 unencrypted_srtcp FEC_ORDER=FEC_SRTP -VENDOR=1", true),
        ("|1:4; INLINE:AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwd|2:4", true),
        ("|1:4;inline:AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwd|1:4", false),
        ("|1:4;inline:AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwd|2:2", false),
        (";inline:AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwd", false),
        ("|256:1", false),
        ("|1:0", false),
        ("|1:129", false),
        (" KDR=1", false),
        (" UNAUTHENTICATED_SRTP", false),
        (" UNENCRYPTED_SRTP", false),
        ("AAAA", false),
    ] {
        assert_eq!(usable("AES_CM_128_HMAC_SHA1_80", rest), expected, "{rest}");
    }
    assert!(usable("aes_cm_128_hmac_sha1_32", ""));
    assert!(!usable("F8_128_HMAC_SHA1_80", "") && !usable("AEAD_AES_128_GCM", ""));
}

#[test]
fn whatever_line_is_chosen_can_be_answered_under_its_own_name() {
    for (suite, characters) in [
        ("AEAD_AES_128_GCM", 38),
        ("AEAD_AES_256_GCM", 59),
        ("AES_CM_128_HMAC_SHA1_80", 40),
        ("AES_CM_128_HMAC_SHA1_32", 40),
        ("AES_256_CM_HMAC_SHA1_80", 62),
        ("AES_256_CM_HMAC_SHA1_32", 62),
        ("AES_CM_256_HMAC_SHA1_80", 62),
        ("AES_CM_256_HMAC_SHA1_32", 62),
    ] {
        // The bits that fill the last character are not zero.
        let parameters = format!("inline:{}", "/".repeat(characters));
        let crypto = vec![Crypto { tag: 3, suite: suite.into(), parameters }];
        let mut answer = Media::default();
        assert!(sdes::answer(&Media { crypto, ..Media::default() }, None, &mut answer).is_ok());
        let own = answer.chosen_crypto().unwrap();
        assert_eq!((own.tag, own.suite.as_str()), (3, suite));
    }
}

#[test]
fn a_weaker_line_is_taken_only_for_want_of_a_better() {
    let line = |tag, profile, rest: &str| {
        let line = sdes::write(tag, &MasterKey::random(profile));
        Crypto { parameters: line.parameters + rest, ..line }
    };
    let crypto = [
        line(1, Profile::Aes128CmSha1_32, ""),
        line(2, Profile::Aes128CmSha1_80, " UNENCRYPTED_SRTCP"),
        line(3, Profile::Aes128CmSha1_80, "|1:1"),
        line(4, Profile::Aes128Gcm, ""),
        line(5, Profile::Aes128CmSha1_80, ""),
    ];
    for (lines, expected) in [(1, 1), (2, 2), (3, 3), (5, 4)] {
        let media = Media { crypto: crypto[..lines].to_vec(), ..Media::default() };
        assert_eq!(media.chosen_crypto().unwrap().tag, expected);
    }
}
