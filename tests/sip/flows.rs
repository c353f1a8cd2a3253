//! Call flows with SIPp at the other end.

use super::*;

const OFFER: &str = "v=0\no=- 1 1 IN IP4 [local_ip]\ns=-\nc=IN IP4 [local_ip]\nt=0 0\nm=audio [media_port] RTP/AVP 8 0\n";

/// SIPp with ports of its own, on loopback. It fails unless its calls have succeeded within 25 s.
fn sipp(bridge: &Bridge, port: u16, arguments: &str) -> Process {
    let media: u16 = port_range(4)[..5].parse().unwrap();
    let places = format!(
        "-i 127.0.0.1 -p {port} -mi 127.0.0.1 -mp {media} -ci 127.0.0.1 -cp {}",
        free_port()
    );
    bridge.shell(&format!(
        "sipp {arguments} {places} -nostdin -timeout 25 -timeout_error >sipp{port}.log 2>&1"
    ))
}

fn request(method: &str, cseq: u32, headers: &str, body: &str) -> String {
    let (is_first, is_ack) = (cseq == 1 && method != "ACK", method == "ACK");
    let (uri, tag) = if is_first {
        ("sip:[service]@[remote_ip]:[remote_port]", "")
    } else {
        ("[next_url]", "[peer_tag_param]")
    };
    let branch = if is_first { "z9hG4bK[call_id]" } else { "[branch]" };
    let kind = if body.starts_with("v=0") { "Content-Type: application/sdp\n" } else { "" };
    format!(
        "<send{}><![CDATA[\n{method} {uri} SIP/2.0\nVia: SIP/2.0/[transport] [local_ip]:[local_port];branch={branch}\n\
         From: <sip:sipp@[local_ip]>;tag=[call_number]\nTo: <sip:[service]@[remote_ip]>{tag}\nCall-ID: [call_id]\n\
         CSeq: {cseq} {method}\nContact: <sip:sipp@[local_ip]:[local_port]>\n{headers}{kind}Content-Length: [len]\n\n{body}\n]]></send>",
        if is_ack { "" } else { " retrans=\"500\"" }
    )
}

/// A 200 that has this text.
fn ok(text: &str) -> String {
    format!(
        r#"<recv response="200" rrs="true"><action><ereg regexp="{text}" search_in="msg" check_it="true" assign_to="1"/></action></recv>"#
    )
}

fn respond(status: &str, cseq: &str) -> String {
    format!(
        "<send><![CDATA[\nSIP/2.0 {status}\n[last_Via:]\n[last_From:]\n[last_To:];tag=callee\n[last_Call-ID:]\n{cseq}\n\
         Contact: <sip:sipp@[local_ip]:[local_port]>\nContent-Length: 0\n\n]]></send>"
    )
}

fn scenario(bridge: &Bridge, steps: &[String]) -> &'static str {
    let text = format!(
        "<?xml version=\"1.0\"?>\n<scenario name=\"flow\">\n{}\n</scenario>\n",
        steps.join("\n")
    );
    std::fs::write(bridge.path("flow.xml"), text).unwrap();
    "-sf flow.xml"
}

#[test]
fn its_own_caller_and_callee_succeed() {
    let bridge = bridge(&[]);
    for (name, flag) in [("udp", "u1"), ("tcp", "t1")] {
        sipp(
            &bridge,
            free_port(),
            &format!("-sn uac -s a -t {flag} -m 10 -d 200 {}", sip_address(&bridge)),
        )
        .succeeds();
        assert_eq!(calls_counted(&bridge, "in", name, "joined"), 10.0);

        let port = free_port();
        let mut callee = sipp(&bridge, port, &format!("-sn uas -t {flag} -m 1"));
        let dial = || {
            bridge.json(
                "POST",
                &format!("{CONFERENCE}/calls"),
                json!({"uri": format!("sip:sipp@127.0.0.1:{port};transport={name}")}),
            )
        };
        let call = eventually("SIPp listens, and answers", || {
            let call = dial().expect(201).header("location").to_owned();
            let state = eventually("it ends or is answered", || {
                Some(bridge.get(&call)["state"].clone())
                    .filter(|it| it == "failed" || it == "answered")
            });
            (state == "answered").then_some(call)
        });
        bridge.call("DELETE", &call).expect(204);
        callee.succeeds();
    }
    bridge.await_metric("rtp_port_pairs_free", |free| free == 20.0);
}

#[test]
fn a_whole_call_goes_from_an_invite_without_an_offer_to_bye() {
    let bridge = bridge(&[]);
    let key = |key| {
        request(
            "INFO",
            2,
            "Content-Type: application/dtmf-relay\n",
            &format!("Signal={key}\nDuration=100"),
        )
    };
    let flow = scenario(
        &bridge,
        &[
            request("INVITE", 1, "Supported: timer\nSession-Expires: 600\n", ""),
            ok("UDP/BFCP"),
            key('5'),
            ok("INFO"),
            request("ACK", 1, "", OFFER),
            r#"<pause milliseconds="200"/>"#.into(),
            request("OPTIONS", 3, "", ""),
            ok("Allow"),
            request(
                "INVITE",
                4,
                "",
                &format!("{OFFER}a=sendonly\n{}", "m=video 0 RTP/AVP 96\n".repeat(3)),
            ),
            ok("a=recvonly"),
            request("ACK", 4, "", ""),
            request(
                "UPDATE",
                5,
                "Supported: timer\nSession-Expires: 600\n",
                &format!("{OFFER}{}", "m=video 0 RTP/AVP 96\n".repeat(3)),
            ),
            ok("600;refresher=uac"),
            request("BYE", 6, "", ""),
            ok("BYE"),
        ],
    );
    for flag in ["u1", "t1"] {
        sipp(&bridge, free_port(), &format!("{flow} -s a -t {flag} -m 2 {}", sip_address(&bridge)))
            .succeeds();
    }
    assert_eq!(
        ["udp", "tcp"].map(|transport| calls_counted(&bridge, "in", transport, "joined")),
        [2.0; 2]
    );
}

#[test]
fn a_callee_that_rings_is_cancelled() {
    let (bridge, port) = (bridge(&[]), free_port());
    let flow = scenario(
        &bridge,
        &[
            r#"<recv request="INVITE"/>"#.into(),
            respond("180 Ringing", "[last_CSeq:]"),
            r#"<recv request="CANCEL"/>"#.into(),
            respond("200 OK", "[last_CSeq:]"),
            respond("487 Request Terminated", "CSeq: [last_cseq_number] INVITE"),
            r#"<recv request="ACK"/>"#.into(),
        ],
    );
    let (mut callee, mut events) =
        (sipp(&bridge, port, &format!("{flow} -m 1")), bridge.admin_events(""));
    bridge
        .json("POST", &format!("{CONFERENCE}/calls"), json!({"uri": format!("127.0.0.1:{port}")}))
        .expect(201);
    while events.next_of("call")["state"] != "ringing" {}
    bridge.call("DELETE", CONFERENCE).expect(204);
    callee.succeeds();
}

#[test]
fn a_cancel_that_crosses_the_answer_leaves_a_call_to_hang_up() {
    let bridge = bridge(&[]);
    let flow = scenario(
        &bridge,
        &[
            request("INVITE", 1, "", OFFER),
            ok("m=audio"),
            request("CANCEL", 1, "", ""),
            r#"<recv response="200"/>"#.into(),
            request("ACK", 1, "", ""),
            request("BYE", 2, "", ""),
            ok("BYE"),
        ],
    );
    sipp(&bridge, free_port(), &format!("{flow} -s a -m 1 {}", sip_address(&bridge))).succeeds();
    bridge.await_metric("rtp_port_pairs_free", |free| free == 20.0);
}
