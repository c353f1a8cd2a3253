//! The logins that clients are given, against coturn.

use crate::support::cluster::{HOST, in_namespace, sh};
use crate::support::*;

#[test]
fn each_client_has_a_quota_of_its_own() {
    in_namespace(|| {
        let url = format!("turn://{HOST}:3478");
        let bridge = Bridge::with(&[("TRESTLE_TURN_URL", &url), ("TRESTLE_TURN_SECRET", "shared")]);
        let _coturn = bridge.shell(&format!(
            "turnserver -n -L {HOST} -E {HOST} --realm test --use-auth-secret --static-auth-secret shared \
             --user-quota 2 --no-tls --no-dtls --no-cli --userdb users --pidfile pid -l stdout >coturn.log 2>&1"
        ));
        eventually("coturn listens", || sh("ss -Hlun").contains(":3478").then_some(()));

        let bearer = format!("Bearer {}", bridge.token(json!({})));
        let logins = [(); 3].map(|()| {
            let info = bridge.request("http", "GET", "/info/a", &[("authorization", &bearer)], b"");
            let server = info.expect(200).json()["ice_servers"][0].take();
            assert_eq!(server["urls"], json!([format!("turn:{HOST}:3478")]));
            format!("{} {}", server["username"], server["credential"])
        });
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/support/turn_allocate.py");
        let (each, first) = (logins.join(" "), &logins[0]);
        let codes = sh(&format!("python3 '{script}' {HOST} 3478 {each} {first} {first}"));
        assert_eq!(codes, "200\n200\n200\n200\n486\n");
    });
}
