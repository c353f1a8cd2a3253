//! WHIP and WHEP against GStreamer's `webrtcbin`, whose certificate is RSA.

use crate::support::cluster::in_namespace;
use crate::support::*;

/// It gathers no candidates on loopback, so it needs a namespace with interfaces of its own.
fn publish_and_watch(options: &str) {
    in_namespace(|| {
        let bridge = Bridge::with(&[("TRESTLE_MEDIA", "10.9.1.1:10000")]);
        std::fs::write(bridge.path("client.py"), include_str!("support/webrtcbin.py")).unwrap();
        let (http, token) = (bridge.address("http"), bridge.token(json!({})));
        // The bindings are installed for the system's Python, which need not be first on the path.
        let [_publisher, mut viewer] = ["whip", "whep"].map(|door| {
            bridge.shell(&format!(
                "/usr/bin/python3 client.py http://{http}/{door}/a {token} {options}"
            ))
        });
        viewer.succeeds();
        assert!(!bridge.log().contains("rtc_dtls"), "{}", bridge.log());
    });
}

#[test]
fn webrtcbin_publishes_and_watches_video_with_its_defaults() {
    publish_and_watch("video");
}

#[test]
fn webrtcbin_publishes_and_watches_video_and_audio_in_one_bundle() {
    publish_and_watch("video,audio max-bundle");
}
