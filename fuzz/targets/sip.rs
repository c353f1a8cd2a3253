//! SIP: whatever is read can be answered, and no header of the request breaks a line of the response.
#![no_main]

use trestle_fuzz::seeds;

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds()), |bytes: &[u8]| trestle_sip::fuzz_message(bytes));

const HEADERS: &str = "v: SIP/2.0/UDP room.example:5062;branch=z9hG4bK1;rport\r\n\
    Record-Route: <sip:[2001:db8::1];lr>\r\nf: \"Zo\\\"ë\" <sip:r%6Fom@example.com>;tag=1\r\n\
    To: sip:a@example.com\r\ni: 1\r\nContact: <sip:room@192.0.2.7;transport=tcp>\r\n\
    Supported: timer\r\nSession-Expires: 90;refresher=uac\r\nMin-SE: 90\r\nUser-Agent: Room/1\r\n";

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let offers = seeds::files("system.sdp").into_iter().map(|it| ("INVITE", "application/sdp", it));
    let others = [
        (
            "INVITE",
            "multipart/mixed;boundary=b",
            "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b--",
        ),
        ("INFO", "application/dtmf-relay", "Signal=5\r\nDuration=100\r\n"),
        (
            "INFO",
            "application/media_control+xml",
            "<media_control><picture_fast_update/></media_control>",
        ),
    ];
    let others = others.map(|(method, kind, body)| (method, kind, body.into()));
    offers.chain(others).map(|(method, kind, body)| {
        let head = format!(
            "{method} sip:a*12@example.com;passcode=1 SIP/2.0\r\n{HEADERS}CSeq: 1 {method}\r\n\
             Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        [head.into_bytes(), body].concat()
    })
}
