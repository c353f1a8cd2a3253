//! Flags, variables, the file, and the admin token.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const ANY_PORTS: [(&str, &str); 2] =
    [("TRESTLE_ADMIN", "localhost:0"), ("TRESTLE_HTTP", "localhost:0")];

/// Whether the command succeeds, and all that it says.
fn run(command: &mut std::process::Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn every_empty_variable_counts_as_unset() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("admin_token = '{TOKEN}'\nworkers = 3\ntls_cert = ''")).unwrap();
    let (_, help) = run(trestle().args(["serve", "--help"]));
    let names = help.split(['=', ']', ' ']).filter(|word| word.starts_with("TRESTLE_"));
    let bridge = Bridge::launch(|command| {
        let unset = names.filter(|name| command.get_envs().all(|(set, _)| set != *name));
        command.envs(Vec::from_iter(unset.zip(["", " ", "\"\""].into_iter().cycle())));
        command.env("TRESTLE_ADMIN_TOKEN", "").arg("--config").arg(file.path());
    });
    assert_eq!(bridge.ready["workers"], 3);
    assert_eq!(bridge.get("/v1/conferences"), json!([]));
}

#[test]
fn values_are_read_as_people_type_them_in_flags_variables_and_the_file() {
    let typed = [
        ("rtp_ports", "11029-11020"),
        ("public_ip", "2001:db8::7, 192.0.2.7,"),
        ("gso", "False"),
        ("store", "no"),
        ("leg_timeout", "5m"),
        ("max_body_bytes", "20 kB"),
        ("workers", "3\u{A0}"),
        ("log_level", "Info, is=warn"),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    let lines = typed.map(|(key, value)| format!("\u{A0}{key}\u{A0}= {value} # as pasted\r\n"));
    std::fs::write(&file, lines.concat()).unwrap();
    for place in ["flag", "variable", "file"] {
        let bridge = Bridge::launch(|command| {
            command.env("TRESTLE_ADMIN_TOKEN", TOKEN);
            match place {
                "flag" => {
                    command.args(typed.map(|(key, it)| format!("--{}={it}", key.replace('_', "-"))))
                }
                "variable" => command
                    .envs(typed.map(|(key, it)| (format!("TRESTLE_{}", key.to_uppercase()), it))),
                _ => command.arg("--config").arg(file.path()),
            };
        });
        assert_eq!(bridge.ready["workers"], 3, "{place}");
        bridge.json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
        assert_eq!(Peer::join(&bridge, "recvonly").remote().to_string(), "192.0.2.7:11020");
        bridge.sdp("POST", "/v1/conferences/a/legs", &" ".repeat(20_001)).problem(413, "of 20000");
        assert!(!bridge.path("state/trestle.db").exists());
    }
}

#[test]
fn a_rate_with_a_unit_works_in_the_cli_and_gets_an_example_in_json() {
    let bridge = Bridge::start();
    let peer = Peer::join(&bridge, "recvonly");
    bridge.json("PATCH", &peer.path, json!({"max_bitrate": "500k"})).problem(400, "such as 500000");
    bridge.cli("conference update a --min-sender-bitrate 150k");
    assert_eq!(bridge.get("/v1/conferences/a")["min_sender_bitrate"], 150_000);
}

#[test]
fn a_client_and_the_health_check_need_only_the_admin_keys_of_the_file() {
    let mut bridge = Bridge::start();
    let (file, admin) = (bridge.path("trestle.toml"), bridge.address("admin"));
    let server = "turn_url = 'turn:192.0.2.3'\nwebhook_url = 'https://app.example.com'";
    std::fs::write(&file, format!("admin = 'http://{admin}/'\nadmin_token = '{TOKEN}'\n{server}"))
        .unwrap();
    let passes = |command: &[&str]| run(trestle().args(command).env("TRESTLE_CONFIG", &file)).0;
    assert!(passes(&["conference", "list"]) && passes(&["health"]));
    bridge.signal("STOP");
    assert!(!passes(&["health"]));
    bridge.kill();
}

#[test]
fn check_refuses_what_would_not_start_and_passes_beside_the_running_bridge() {
    let bridge = Bridge::start();
    let check = |flags: &str| {
        let mut command = trestle();
        command.envs(ANY_PORTS).env("TRESTLE_MEDIA", ":0").env("TRESTLE_STATE_DIR", "new");
        run(command.arg("check").args(flags.split(' ')).current_dir(&bridge.directory))
    };
    let [admin, http, media] = ["admin", "http", "media"].map(|key| bridge.address(key));
    for (flags, words) in [
        ("--http :9000 --admin localhost:9000", "admin and http both have TCP port 9000"),
        ("--media 192.0.2.7:10000", "no address of this machine"),
        ("--state-dir log/state", "Not a directory"),
        (&format!("--http {http}"), "another program holds"),
    ] {
        let (passed, said) = check(flags);
        assert!(!passed && said.contains(words), "{said}");
    }
    let (passed, said) = check(&format!("--admin {admin} --http {http} --media {media}"));
    assert!(passed, "{said}");
}

#[test]
fn a_certificates_end_shows_in_check_the_log_and_a_metric() {
    let directory = tempfile::tempdir().unwrap();
    // Only `openssl ca` takes dates in every version.
    let certify = |from: &str, until: &str| {
        cluster::sh(&format!(
            "cd '{}'; : >index; printf '%s\\n' '[ca]' default_ca=own '[own]' database=index new_certs_dir=. \
               rand_serial=yes default_md=sha256 policy=any '[any]' commonName=supplied >ca.cnf
            openssl req -new -newkey rsa:2048 -nodes -keyout key.pem -subj /CN=test -addext subjectAltName=DNS:test -out request
            echo subjectAltName=DNS:test >extensions
            date() {{ command date -ud \"$1\" +%Y%m%d%H%M%SZ; }}
            openssl ca -batch -config ca.cnf -selfsign -keyfile key.pem -in request -extfile extensions -out cert.pem \
               -startdate $(date '{from}') -enddate $(date '{until}')",
            directory.path().display()
        ));
    };
    let files = ["cert", "key"].map(|name| {
        (
            format!("TRESTLE_TLS_{}", name.to_uppercase()),
            directory.path().join(format!("{name}.pem")),
        )
    });
    let check = || {
        let mut command = trestle();
        command.args(["check", "--media", ":0", "--state-dir", "state"]).current_dir(&directory);
        run(command.envs(ANY_PORTS).envs(files.clone())).1
    };
    for (from, until, words) in [
        ("-1 day", "+5 days", None),
        ("-80 days", "+10 days", Some("tls_cert expires at")),
        ("+1 day", "+90 days", Some("tls_cert is not valid until")),
        ("@0", "@1000000000", Some("tls_cert expired at 2001-09-09T01:46:40Z")),
    ] {
        certify(from, until);
        let said = check();
        assert!(words.map_or(!said.contains("tls_cert"), |words| said.contains(words)), "{said}");
    }

    let bridge = Bridge::launch(|command| _ = command.envs(files.clone()));
    let metric = "tls_certificate_expiry_timestamp_seconds";
    bridge.await_metric(metric, |end| end == 1e9);
    assert!(bridge.log().contains("tls_cert expired at"));
    certify("@0", "@4000000000");
    bridge.signal("HUP");
    bridge.await_metric(metric, |end| end == 4e9);
}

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
        ("admin = 8081", "line 1, admin: expected an address and a port, such as"),
        ("gso = true\nGSO = false", "it is given twice"),
        ("gso: false", "line 1: "),
        ("turn_url = 'turn:me:secret@host'", "line 1, turn_url: expected a URL such as turn:"),
        ("[server]\nworkers = 2", "unknown field `server`"),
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
            .envs(ANY_PORTS)
            .env(variable, "1")
            .current_dir(&directory);
        let output = command.output().unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (passed, said) =
        check("media = '127.0.0.1:0'\nadmin_token = 'short'\n", &[], "TRESTLE_MAX_LEG");
    let mistakes =
        ["no public address", "no TLS", "fewer than 16", "did you mean `TRESTLE_MAX_LEGS`?"];
    assert!(passed && mistakes.iter().all(|words| said.contains(words)), "{said}");
    let small = std::fs::read_to_string("/proc/sys/net/core/rmem_max")
        .is_ok_and(|bytes| bytes.trim().parse::<u32>().unwrap() < 4 << 20);
    assert_eq!(said.contains("net.core.rmem_max"), small);
    let (passed, said) = check("media = ':0'", &["--strict"], "X");
    assert!(!passed && said.contains("--strict was given"), "{said}");

    let (passed, said) = check(
        "media = ':0'\npublic_ip = '192.0.2.7'\npublic_url = 'https://call.example.com'\n",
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
        ("https = true\nacme = 'a.test'", "https and acme each serve HTTPS"),
        ("acme = 'a.test'\ntls_cert = 'c'\ntls_key = 'k'", "acme and tls_cert each serve HTTPS"),
        ("acme_contact = 'a@a.test'", "need acme, which is the domain name"),
        ("acme = '192.0.2.7'", "for an IP address, use https"),
        ("acme = 'a.test'\nacme_ca = 'none.pem'", "cannot use acme_ca none.pem"),
        ("acme = 'a.test'\nacme_directory = 'http://127.0.0.1'", "expected a URL such as https://"),
        ("https = true\npublic_url = 'http://a.test'", "speaks only HTTPS"),
    ] {
        let (passed, said) = check(text, &[], "X");
        assert!(!passed && said.contains(words), "{said}");
    }
    let acme =
        "acme = 'a.test'\nacme_directory = 'https://127.0.0.1:1'\npublic_url = 'https://b.test'";
    for (text, words) in [
        (acme, ["validated on port 443", "public_url names b.test"]),
        ("https = true\nsip_tls = '127.0.0.1:0'", ["self-signed", "is valid"]),
    ] {
        let (passed, said) = check(&format!("media = ':0'\n{text}"), &[], "X");
        assert!(passed && words.iter().all(|it| said.contains(it)), "{said}");
        assert!(!said.contains("no TLS"), "{said}");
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
