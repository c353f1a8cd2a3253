//! Signing in to the console by a link, the pages at `/`, and the CLI on a terminal.

use crate::support::*;

fn code(bridge: &Bridge) -> String {
    let link = bridge.cli("console link");
    let start = format!("http://{}/console#code=", bridge.address("admin"));
    link.trim().strip_prefix(&start).unwrap().to_owned()
}

fn exchange(bridge: &Bridge, code: &str) -> Reply {
    let (headers, body) = ([("content-type", "application/json")], json!({"code": code}));
    bridge.request("admin", "POST", "/console/session", &headers, body.to_string().as_bytes())
}

fn session(bridge: &Bridge) -> String {
    exchange(bridge, &code(bridge)).expect(201).json()["token"].as_str().unwrap().to_owned()
}

fn with(bridge: &Bridge, token: &str, method: &str, path: &str) -> Reply {
    bridge.request("admin", method, path, &[("authorization", &format!("Bearer {token}"))], b"")
}

#[test]
fn a_code_is_good_for_one_session_and_wrong_guesses_leave_it_so() {
    let bridge = Bridge::start();
    let code = code(&bridge);
    with(&bridge, &code, "GET", "/v1/conferences").expect(401);
    let guesses = (0..100).map(|guess| format!("{guess:032x}"));
    for guess in guesses.chain([String::new(), TOKEN.into(), code[..31].into()]) {
        exchange(&bridge, &guess).problem(401, "trestle console link");
    }
    let made = exchange(&bridge, &code).expect(201).json();
    let token = made["token"].as_str().unwrap();
    assert!(token != TOKEN && token != code);
    with(&bridge, token, "POST", "/v1/conferences/a/tokens").expect(201);
    for spent in [&code, token] {
        exchange(&bridge, spent).expect(401);
        assert!(!bridge.log().contains(spent));
    }
}

#[test]
fn a_session_cannot_prolong_itself_and_ends_on_signing_out() {
    let bridge = Bridge::start();
    let (one, other, unused) = (session(&bridge), session(&bridge), code(&bridge));
    for (method, path) in
        [("POST", "/v1/console/codes"), ("GET", "/v1/events"), ("POST", "/v1/drain")]
    {
        with(&bridge, &one, method, path).problem(403, "needs the admin token");
    }
    with(&bridge, &one, "DELETE", "/console/session").expect(204);
    with(&bridge, &one, "GET", "/v1/nodes").expect(401);
    with(&bridge, &other, "GET", "/v1/nodes").expect(200);
    bridge.cli("console sign-out");
    with(&bridge, &other, "GET", "/v1/nodes").expect(401);
    exchange(&bridge, &unused).expect(401);
}

#[test]
fn the_root_of_each_port_is_a_page_that_names_no_conference() {
    let bridge = Bridge::with(&[("TRESTLE_PUBLIC_URL", "http://call.example/meet")]);
    bridge.json("POST", "/v1/conferences", json!({"id": "merger"})).expect(201);
    for path in ["/", "/meet/", "/meet", "/meet?from=mail"] {
        let page = bridge.request("http", "GET", path, &[], b"").expect(200).text;
        assert!(page.contains("Meet on Trestle") && !page.contains("merger"), "{path}");
    }
    let console = bridge.request("admin", "GET", "/", &[], b"").expect(200);
    assert!(console.text.contains("Trestle console"));
}

/// What a command prints on a terminal.
fn on_terminal(bridge: &Bridge, arguments: &str) -> String {
    let (program, admin) = (env!("CARGO_BIN_EXE_trestle"), bridge.address("admin"));
    let line = format!("'{program}' {arguments} --admin {admin}");
    let mut script = std::process::Command::new("script");
    script.args(["-qec", &line, "/dev/null"]).env("TRESTLE_ADMIN_TOKEN", TOKEN);
    String::from_utf8(script.output().unwrap().stdout).unwrap().replace("\r\n", "\n")
}

#[test]
fn a_list_is_a_table_on_a_terminal_and_otherwise_the_apis_json() {
    let bridge = Bridge::start();
    bridge.token(json!({"name": "Eve\u{202E}", "role": "host"}));
    bridge.cli("leg add-sender a --name 会議室");
    for (command, words) in [
        ("conference list", ["RATE POLICY", "layered"]),
        ("token list a", ["EXPIRES", r"Eve\u{202e}"]),
        ("leg list a", ["SENDS", "会議室"]),
        ("cluster nodes", ["STATE", "up,own"]),
    ] {
        let table = on_terminal(&bridge, command);
        let lines = Vec::from_iter(table.lines());
        assert!(lines.len() == 2 && lines[0].contains(words[0]), "{table}");
        assert!(lines[1].contains(words[1]), "{table}");
    }
    let json = format!("{:#}\n", bridge.get("/v1/conferences/a/tokens"));
    assert_eq!(bridge.cli("token list a"), json);
    assert_eq!(on_terminal(&bridge, "token list a --json"), json);
}
