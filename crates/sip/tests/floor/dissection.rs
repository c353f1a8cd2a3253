//! tshark reads every kind of message that the bridge sends, and finds the values that were meant.
//!
//! tshark 4.0 reads only version 1, and has the drafts' names for primitives 15 to 17, so numbers are
//! compared. Here the server has learnt the RFC's numbering, and the client keeps that of the drafts.

use std::process::Command;

use crate::support::*;

const FIELDS: &str = "ver hdr_r_bit primitive conference_id user_id floor_id floorrequest_id \
                      request_status beneficiary_id error_code";

fn run(command: &mut Command) -> String {
    let output = command.output().expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A line of fields for each message, followed by any complaint.
fn dissect(messages: &[Vec<u8>]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let [dump, capture] = ["dump", "capture"].map(|name| folder.path().join(name));
    let hex = |bytes: &Vec<u8>| String::from_iter(bytes.iter().map(|byte| format!(" {byte:02x}")));
    let lines = messages.iter().map(|bytes| format!("0000{}\n", hex(bytes)));
    std::fs::write(&dump, String::from_iter(lines)).unwrap();
    run(Command::new("text2pcap").args(["-u", "5070,5070"]).args([&dump, &capture]));
    let fields = run(Command::new("tshark")
        .args(["-n", "-d", "udp.port==5070,bfcp", "-T", "fields", "-E", "separator=|", "-r"])
        .arg(&capture)
        .args(FIELDS.split(' ').map(|field| format!("-ebfcp.{field}")))
        .arg("-e_ws.expert"));
    let line = |line: &str| line.trim_end_matches('|').replace("False", "0").replace("True", "1");
    fields.lines().map(line).collect()
}

#[test]
fn tshark_finds_the_values_that_were_meant() {
    let mut server = Call::new("5 UDP/BFCP *");
    server.version = 1;
    server.ask(Primitive::HELLO, &[]);
    server.ask(Primitive::FLOOR_REQUEST, &[FLOOR]);
    server.ask(Primitive::USER_QUERY, &[]);
    server.others(true);
    server.others(false);
    server.ask(Primitive::FLOOR_QUERY, &[Attribute::FloorId(9)]);
    server.ask(Primitive::GOODBYE, &[]);

    let mut client = Call::new(&format!("5 UDP/BFCP *, a=bfcpver:1, {SERVES}"));
    client.version = 1;
    client.poll();
    client.respond(Primitive::HELLO_ACK, &[]);
    client.others(true);
    client.ask(Primitive::FLOOR_REQUEST_STATUS, &[information(40, RequestStatus::GRANTED, None)]);
    client.others(false);
    client.ask(Primitive::FLOOR_STATUS, &[FLOOR]);

    let mut reliable = Call::new("5 TCP/BFCP *");
    reliable.ask(Primitive::HELLO, &[]);

    let sent = [server.sent, client.sent, reliable.sent].concat();
    let mut messages = Vec::from_iter(sent.iter().map(|sent| sent.to_bytes().unwrap()));
    messages.extend(client.bridge.goodbye());
    assert_eq!(
        dissect(&messages),
        [
            "1|1|12|4321|7",
            "1|1|4|4321|7|2|4097,4097|1",
            "1|0|4|4321|7|2|4097,4097|3",
            "1|1|6|4321|7|2|4097,4097|3|7",
            "1|0|4|4321|7|2|4097,4097|7",
            "1|0|8|4321|7|2,2|4098,4098|3|8",
            "1|0|8|4321|7|2,2|4098,4098|6|8",
            "1|1|13|4321|7|||||6",
            "1|1|17|4321|7",
            "1|0|11|4321|7",
            "1|0|7|4321|7|2",
            "1|0|1|4321|7|2",
            "1|1|14|4321|7",
            "1|0|7|4321|7|2",
            "1|0|2|4321|7||40",
            "1|1|16|4321|7",
            "1|0|12|4321|7",
            "1|0|17|4321|7",
        ]
    );
}
