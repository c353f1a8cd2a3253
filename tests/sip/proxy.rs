//! Behind Kamailio, which speaks UDP to the phones and UDP or TLS to the bridge.

use std::net::SocketAddr;

use tempfile::TempDir;

use super::*;

struct Kamailio {
    process: Process,
    directory: TempDir,
    udp: SocketAddr,
    tls: SocketAddr,
}

impl Kamailio {
    fn start(digest: &str) -> Self {
        let (directory, [udp, tls]) =
            (tempfile::tempdir().unwrap(), [(); 2].map(|()| ([127, 0, 0, 1], free_port()).into()));
        let run = |line: &str| {
            let mut shell = std::process::Command::new("sh");
            Process::spawn(
                shell
                    .args(["-c", &format!("PATH=$PATH:/usr/sbin exec {line} 2>log")])
                    .current_dir(&directory),
            )
        };
        run("openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out certificate.pem -subj /CN=pbx \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE")
        .succeeds();
        let config = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/data/kamailio.cfg");
        let process = run(&format!(
            r#"kamailio -DD -m 32 -Y . -f {config} -A UDP_ADDRESS=udp:{udp} -A TLS_ADDRESS=tls:{tls} -A "CERTIFICATE=\"$PWD/certificate.pem\"" -A "KEY=\"$PWD/key.pem\"" -A 'DIGEST="{digest}"'"#
        ));
        let kamailio = Self { process, directory, udp, tls };
        let mut probe = kamailio.phone();
        probe.address("nobody");
        probe.ask("OPTIONS", "", "").expect(404);
        kamailio
    }

    fn path(&self, name: &str) -> String {
        self.directory.path().join(name).display().to_string()
    }

    fn phone(&self) -> Phone {
        Phone::udp_at("127.0.0.1", self.udp)
    }

    /// A bridge that has the extension 700 by TLS, and trusts `roots`.
    fn tls_bridge(&self, roots: &str) -> Bridge {
        bridge(&[
            ("TRESTLE_SIP_TLS", "127.0.0.1:0"),
            ("TRESTLE_TLS_CERT", &self.path("certificate.pem")),
            ("TRESTLE_TLS_KEY", &self.path("key.pem")),
            ("TRESTLE_SIP_TLS_CA", roots),
            ("TRESTLE_SIP_PROXY", &format!("sip:{};transport=tls", self.tls)),
            ("TRESTLE_SIP_REGISTER", "a=sip:700@127.0.0.1"),
            ("TRESTLE_SIP_PASSWORD", "secret"),
        ])
    }
}

impl Drop for Kamailio {
    /// Its workers would outlive a SIGKILL.
    fn drop(&mut self) {
        _ = std::process::Command::new("kill").arg(self.process.0.id().to_string()).status();
        _ = self.process.0.wait();
    }
}

#[test]
fn a_conference_has_an_extension_until_the_bridge_stops() {
    let proxy = Kamailio::start("SHA-256");
    let extension = format!("a=sip:700:secret@{}", proxy.udp);
    // Only the registrar is let in, and by no sip_allow.
    let mut bridge = bridge(&[
        ("TRESTLE_SIP_REGISTER", &extension),
        ("TRESTLE_SIP_ALLOW", "192.0.2.1"),
        ("TRESTLE_DRAIN_TIMEOUT", "0"),
    ]);
    bridge.await_metric("sip_registrations", |count| count == 1.0);
    let mut phone = proxy.phone();
    phone.call("700", &sdp("m=audio 9 RTP/AVP 0\r\n"));
    let leg = path_of(&legs(&bridge, 1)[0]);

    bridge.signal("TERM");
    bridge.process.succeeds();
    proxy.phone().invite("700", "", "").expect(404);
    bridge.start_again();
    bridge.call("DELETE", &leg).expect(204);
    assert_eq!(phone.accept("BYE").headers("Via").len(), 2);
}

#[test]
fn calls_go_both_ways_by_tls_with_a_password_and_sdes_keys() {
    let proxy = Kamailio::start("MD5");
    let bridge = proxy.tls_bridge(&proxy.path("certificate.pem"));
    bridge.await_metric("sip_registrations", |count| count == 1.0);
    let answer = sdp(&format!(
        "m=audio 4000 RTP/SAVP 0\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}\r\n",
        "A".repeat(40)
    ));

    for user in ["700".into(), format!("a@{};transport=tls", bridge.address("sip_tls"))] {
        let mut phone = proxy.phone();
        let response = phone.invite(&user, "", "").expect(200);
        assert!(response.sdp().media[0].is_secure() && response.headers("Record-Route").len() == 2);
        phone.ack(&response, &answer);
        let leg = &legs(&bridge, 1)[0];
        assert_eq!(leg["sip"]["transport"], "tls");
        phone
            .reinvite(&format!("{answer}a=sendonly\r\n{}", "m=video 0 RTP/SAVP 96\r\n".repeat(3)))
            .expect(200);
        bridge.call("DELETE", &path_of(leg)).expect(204);
        phone.accept("BYE");
    }

    let mut callee = proxy.phone();
    bridge.json("POST", &format!("{CONFERENCE}/calls"), json!({"uri": callee.uri()})).expect(201);
    let invite = callee.expect("INVITE");
    assert!(invite.header("From").contains("sip:700@") && invite.sdp().media[0].is_secure());
    callee.respond(&invite, "200 OK", "", &answer);
    callee.expect("ACK");
    legs(&bridge, 1);
    callee.ask("BYE", "", "").expect(200);
    legs(&bridge, 0);
}

#[test]
fn a_proxy_whose_certificate_is_not_trusted_is_sent_nothing() {
    let proxy = Kamailio::start("MD5");
    let bridge = proxy.tls_bridge("");
    let call = bridge
        .json("POST", &format!("{CONFERENCE}/calls"), json!({"uri": "sip:room@127.0.0.1:9"}))
        .expect(201);
    let reason = eventually("it fails", || {
        bridge.get(call.header("location"))["reason"].as_str().map(str::to_owned)
    });
    assert!(reason.contains("certificate"), "{reason}");
    eventually("that is logged", || bridge.log().contains("not registered").then_some(()));
    proxy.phone().invite("700", "", "").expect(404);
}
