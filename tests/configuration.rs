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
    let mut first = Bridge::launch(|_| {});
    let path = first.path("state/admin-token");
    let token = std::fs::read_to_string(&path).unwrap();
    assert_eq!(std::fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(first.log().contains(path.to_str().unwrap()) && !first.log().contains(token.trim()));

    first.kill();
    let second =
        Bridge::launch(|command| _ = command.env("TRESTLE_STATE_DIR", first.path("state")));
    let mut list = trestle();
    list.args(["conference", "list", "--admin", second.address("admin"), "--state-dir"])
        .arg(first.path("state"));
    assert_eq!(list.output().unwrap().stdout, b"[]\n");
    assert_eq!(std::fs::read_to_string(&path).unwrap(), token);
}

#[test]
fn check_names_mistakes_and_misspellings_in_a_file_as_windows_saves_it() {
    let directory = tempfile::tempdir().unwrap();
    let check = |text: &str, flags: &[&str], variable: &str| {
        std::fs::write(
            directory.path().join("設定.toml"),
            format!("\u{FEFF}state_dir = '状態'\n{text}").replace('\n', "\r\n"),
        )
        .unwrap();
        let mut command = trestle();
        command
            .args(["check", "--config", "設定.toml"])
            .args(flags)
            .env(variable, "1")
            .current_dir(&directory);
        let output = command.output().unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (passed, said) =
        check("media = '10.0.0.5:10000'\nadmin_token = 'short'\n", &[], "TRESTLE_MAX_LEG");
    let mistakes =
        ["no public address", "no TLS", "fewer than 16", "did you mean `TRESTLE_MAX_LEGS`?"];
    assert!(passed && mistakes.iter().all(|words| said.contains(words)), "{said}");
    let small = std::fs::read_to_string("/proc/sys/net/core/rmem_max")
        .is_ok_and(|bytes| bytes.trim().parse::<u32>().unwrap() < 4 << 20);
    assert_eq!(said.contains("net.core.rmem_max"), small);
    assert!(!check("", &["--strict"], "X").0);

    let (passed, said) = check(
        "public_ip = '192.0.2.7'\npublic_url = 'https://call.example.com'\n",
        &[],
        "TRESTLE_MAX_LEGS",
    );
    assert!(passed && mistakes.iter().all(|words| !said.contains(words)), "{said}");
    for (text, words) in [
        (
            "\npubilc_ip = '192.0.2.7'",
            "line 3, pubilc_ip: unknown field `pubilc_ip`; did you mean `public_ip`?",
        ),
        ("max_media_lines = 129", "max_media_lines is 129; give 1 to 128"),
        ("webhook_url = 'https://app.example.com'", "needs webhook_secret"),
        ("tls_cert = 'none.pem'\ntls_key = 'none.pem'", "cannot use tls_cert none.pem"),
    ] {
        let (passed, said) = check(text, &[], "X");
        assert!(!passed && said.contains(words), "{said}");
    }
    assert!(!directory.path().join("状態").exists());
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(trestle serve --drain); COMP_CWORD=2
        _trestle trestle --drain serve; echo "${COMPREPLY[@]}""#;
    let output = std::process::Command::new("bash")
        .args(["-c", script, env!("CARGO_BIN_EXE_trestle")])
        .output()
        .unwrap();
    assert_eq!(String::from_utf8(output.stdout).unwrap().trim(), "--drain-timeout");
}
