//! Flags, variables, the file, and the admin token.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn a_flag_wins_over_its_variable_and_that_over_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "\u{FEFF}workers = 5\r\nrtp-ports = \"11000-11009\"\r\nmedia = \"127.0.0.2:0\"\r\npublic_ip = \"192.0.2.7\"\r\n";
    std::fs::write(&file, text).unwrap();
    let bridge = Bridge::launch(|command| {
        command.arg("--config").arg(file.path()).args(["--workers", "3"]);
        command.env("TRESTLE_WORKERS", "4").env("TRESTLE_ADMIN_TOKEN", TOKEN);
    });
    assert_eq!(
        (&bridge.ready["workers"], &bridge.ready["rtp_ports"]),
        (&json!(3), &json!("11000-11009"))
    );
    assert!(bridge.address("media").starts_with("127.0.0.1:"));
    bridge.json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
    assert_eq!(Peer::join(&bridge, "recvonly").remote().to_string(), "192.0.2.7:11000");
}

#[test]
fn a_bad_value_is_told_its_key_and_line() {
    for (text, words) in [
        ("workers = 2\nwrokers = 2", "line 2, wrokers: unknown field `wrokers`"),
        ("\nrtp_ports = \"20000\"", "line 2, rtp_ports: expected two ports"),
        ("admin = 8081", "line 1, admin: invalid type"),
        ("workers = 0", "workers is 0"),
        ("log_level = \"verbose\"", "log_level \"verbose\""),
        ("admin_token = \"secret", "line 1"),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let output = trestle().args(["serve", "--config"]).arg(file.path()).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && error.contains(words) && !error.contains("secret"),
            "{error}"
        );
    }
}

#[test]
fn the_first_start_makes_a_private_token_that_the_cli_finds_and_later_starts_keep() {
    let first = Bridge::launch(|_| {});
    let path = first.path("state/admin-token");
    let token = std::fs::read_to_string(&path).unwrap();
    assert_eq!(std::fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(first.log().contains(path.to_str().unwrap()) && !first.log().contains(token.trim()));

    let second =
        Bridge::launch(|command| _ = command.env("TRESTLE_STATE_DIR", first.path("state")));
    let mut list = trestle();
    list.args(["conference", "list", "--admin", second.address("admin"), "--state-dir"])
        .arg(first.path("state"));
    assert_eq!(list.output().unwrap().stdout, b"[]\n");
    assert_eq!(std::fs::read_to_string(&path).unwrap(), token);
}
