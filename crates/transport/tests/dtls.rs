//! DTLS in both roles, against OpenSSL with each kind of certificate.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use trestle_transport::dtls::{Connection, Failure, Identity};
use trestle_transport::srtp::{MasterKey, Profile};
use trestle_wire::sdp::Fingerprint;

const RSA: &str = "rsa:2048";
const ECDSA: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

/// OpenSSL's names, with the bridge's best last.
const ALL_PROFILES: &str = "SRTP_AES128_CM_SHA1_80:SRTP_AEAD_AES_128_GCM:SRTP_AEAD_AES_256_GCM";

fn openssl(directory: &Path, arguments: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["20", "openssl"]).args(arguments.split_whitespace()).current_dir(directory);
    command
}

#[derive(Clone, Copy)]
struct Case {
    key: &'static str,
    profiles: &'static str,
    agreed: Profile,
    bridge_is_active: bool,
    /// The bridge loses this many of the datagrams that it sends first.
    lost: usize,
    /// The offer has the fingerprint of the peer's certificate.
    honest: bool,
}

const USUAL: Case = Case {
    key: RSA,
    profiles: "SRTP_AES128_CM_SHA1_80",
    agreed: Profile::Aes128CmSha1_80,
    bridge_is_active: false,
    lost: 0,
    honest: true,
};

/// Checks that the bridge comes to the keys that OpenSSL prints.
fn shake_hands(mut case: Case) -> Result<(), Failure> {
    let directory = tempfile::tempdir().unwrap();
    let request =
        format!("req -x509 -nodes -subj /CN=peer -keyout key -outform der -newkey {}", case.key);
    let certificate = openssl(directory.path(), &request).output().unwrap().stdout;
    std::fs::write(directory.path().join("cert"), &certificate).unwrap();
    let mut digest = digest::digest(&digest::SHA256, &certificate).as_ref().to_vec();
    digest[0] ^= u8::from(!case.honest);

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let role = match case.bridge_is_active {
        true => "s_server -Verify 1 -naccept 1 -accept 127.0.0.1:0".to_owned(),
        false => format!("s_client -connect {}", socket.local_addr().unwrap()),
    };
    let (key_len, salt_len) = case.agreed.lengths();
    let arguments = format!(
        "{role} -dtls1_2 -cert cert -certform der -key key -use_srtp {} \
         -keymatexport EXTRACTOR-dtls_srtp -keymatexportlen {}",
        case.profiles,
        2 * (key_len + salt_len)
    );
    let mut command = openssl(directory.path(), &arguments);
    let mut peer =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(peer.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut printed =
        |label| lines.find_map(|line| Some(line.split_once(label)?.1.to_owned())).unwrap();
    let mut to = case.bridge_is_active.then(|| printed("ACCEPT ").parse().unwrap());

    // As after a restart.
    let generated = Identity::generate().unwrap();
    let (own_certificate, own_key) = generated.to_der();
    let identity = Identity::from_der(own_certificate.to_vec(), own_key.to_vec()).unwrap();
    let (expected, start) = (Fingerprint { algorithm: "sha-256".into(), digest }, Instant::now());
    let mut bridge =
        Connection::for_any_certificate(&identity, expected, case.bridge_is_active, start);
    let mut buffer = [0; 4096];
    let outcome = loop {
        assert!(start.elapsed() < Duration::from_secs(20), "the handshake hangs");
        let received = socket.recv_from(&mut buffer).ok();
        to = to.or(received.map(|(_, from)| from));
        let mut send = |datagram: &[u8]| match case.lost.checked_sub(1) {
            Some(rest) => case.lost = rest,
            None => _ = socket.send_to(datagram, to.unwrap()).unwrap(),
        };
        let datagram = received.map(|(len, _)| &buffer[..len]);
        if let Some(outcome) = bridge.drive(datagram, Instant::now(), &mut send).transpose() {
            break outcome;
        }
    };
    let outcome = outcome.map(|(own, theirs)| {
        let hex = printed("Keying material: ");
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let material: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
        let key = |side: usize| {
            let (key, salt) =
                (&material[side * key_len..], &material[2 * key_len + side * salt_len..]);
            MasterKey::new(case.agreed, [&key[..key_len], &salt[..salt_len]].concat()).unwrap()
        };
        let own_side = usize::from(!case.bridge_is_active);
        assert!(own == key(own_side) && theirs == key(1 - own_side));
        for junk in [&[22][..], &[21, 254, 253, 0, 0, 0, 0, 0, 0, 0, 99, 0, 2, 2, 40]] {
            assert!(matches!(bridge.drive(Some(junk), Instant::now(), &mut |_| {}), Ok(None)));
        }
    });
    Command::new("kill").arg(peer.id().to_string()).status().unwrap();
    peer.wait().unwrap();
    outcome
}

#[test]
fn rsa_and_ecdsa_peers_agree_on_keys_in_both_roles() {
    for key in [RSA, ECDSA] {
        for bridge_is_active in [false, true] {
            assert_eq!(shake_hands(Case { key, bridge_is_active, ..USUAL }), Ok(()));
        }
    }
}

#[test]
fn the_bridges_order_of_srtp_profiles_counts() {
    assert_eq!(
        shake_hands(Case { profiles: ALL_PROFILES, agreed: Profile::Aes256Gcm, ..USUAL }),
        Ok(())
    );
    assert_eq!(
        shake_hands(Case { profiles: "SRTP_AES128_CM_SHA1_32", ..USUAL }),
        Err(Failure::NoSrtp)
    );
}

#[test]
fn lost_flights_are_sent_again() {
    for (bridge_is_active, lost) in [(false, 1), (true, 2)] {
        assert_eq!(shake_hands(Case { bridge_is_active, lost, ..USUAL }), Ok(()));
    }
}

#[test]
fn a_certificate_that_the_offer_does_not_name_gets_no_keys() {
    for bridge_is_active in [false, true] {
        let case = Case { bridge_is_active, honest: false, ..USUAL };
        assert_eq!(shake_hands(case), Err(Failure::WrongCertificate));
    }
}

#[test]
fn a_client_that_offers_dtls_1_3_gets_it() {
    let ([own, other], now) = ([(); 2].map(|()| Identity::generate().unwrap()), Instant::now());
    let mut client = Connection::new(&other, own.fingerprint(), true, now);
    let mut bridge = Connection::for_any_certificate(&own, other.fingerprint(), false, now);
    let (mut hello, mut replies) = (Vec::new(), Vec::new());
    client.drive(None, now, &mut |datagram| hello.push(datagram.to_vec())).map(drop).unwrap();
    for datagram in hello {
        bridge
            .drive(Some(&datagram), now, &mut |reply| replies.extend(reply.to_vec()))
            .map(drop)
            .unwrap();
    }
    // The ServerHello's supported_versions extension (RFC 9147 section 5.3).
    assert!(replies.windows(6).any(|bytes| bytes == [0, 43, 0, 2, 0xFE, 0xFC]));
}

#[test]
fn a_server_that_never_answers_is_tried_ever_more_seldom_and_then_given_up() {
    let (identity, start) = (Identity::generate().unwrap(), Instant::now());
    let mut bridge =
        Connection::for_any_certificate(&identity, identity.fingerprint(), true, start);
    let (mut now, mut sent) = (start, Vec::new());
    while bridge.drive(None, now, &mut |_| sent.push((now - start).as_millis())).is_ok() {
        now = bridge.deadline().unwrap();
        assert!(now < start + Duration::from_secs(60));
    }
    assert_eq!(sent, [0, 200, 600, 1400, 3000, 6200, 12_600, 25_400]);
}

#[test]
fn no_damage_to_a_dtls_1_2_handshake_makes_either_end_panic() {
    let (identity, now) = (Identity::generate().unwrap(), Instant::now());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let mut ends = [true, false].map(|active| {
            Connection::for_any_certificate(&identity, identity.fingerprint(), active, now)
        });
        let (mut queue, victim) = (VecDeque::from([(0, None::<Vec<u8>>)]), rng.usize(1..=6));
        for turn in 0..20 {
            let Some((to, mut datagram)) = queue.pop_front() else { break };
            if let Some(bytes) = datagram.as_mut().filter(|_| turn == victim) {
                for _ in 0..rng.usize(1..4) {
                    let at = rng.usize(..bytes.len());
                    bytes[at] = [0, 1, 0xFF, bytes[at] ^ 1, rng.u8(..)][rng.usize(..5)];
                }
            }
            let mut send = |reply: &[u8]| queue.push_back((1 - to, Some(reply.to_vec())));
            _ = ends[to].drive(datagram.as_deref(), now, &mut send);
        }
    }
}
