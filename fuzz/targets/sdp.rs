//! Offers: read, answered, and the answer written. A NUL starts the next offer on the same leg.
#![no_main]

use trestle_conference::negotiate::{self, Agreement, Rights};
use trestle_fuzz::seeds;
use trestle_transport::{plain, sdes, webrtc};
use trestle_wire::sdp::Description;

/// The program has no public way to it, and it needs nothing else of the program.
#[path = "../../crates/trestle/src/text.rs"]
mod text;

/// What the offers in `tests/data` lack.
const RARE: &str = "v=0\no=- 1 1 IN IP6 ::1\ns=-\nc=IN IP6 ::1\nb=RS:800\nb=RR:0\nt=0 0
m=video 5000 RTP/AVPF 96 97 98 99
a=rtpmap:96 H264-SVC/90000
a=fmtp:96 packetization-mode=1;mst-mode=0;sprop-parameter-sets=Z0LAHtkAoEf+yA==,aM48gA==
a=rtpmap:97 H265/90000
a=fmtp:97 profile-id=1;tx-mode=SRST;sprop-sps=QgEBAWAAAAMAkAAAAwAAAwBdoAKAgC0WWVmk;sprop-pps=RAHBcg
a=rtpmap:98 MP4V-ES/90000
a=fmtp:98 config=000001B001000001B509000001000000012000C48D8800F50B04241463
a=rtpmap:99 H263-2000/90000
a=fmtp:99 CIF4=1;CUSTOM=640,480,2
a=ssrc-group:SIM 1 2 3
a=rtcp-xr:rcvr-rtt=all
a=content:slides
a=label:3
a=maxptime:12.5
a=candidate:1 1 tcp 1 ::1 9 typ host
";

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds()), |input: &[u8]| {
    _ = text::decode(input);
    let (texts, mut previous) = (text::decode_sdp(input), None);
    for text in texts.split('\0').take(3) {
        if let Ok(offer) = text.parse() {
            previous = answer(&offer, previous.as_ref()).or(previous);
        }
    }
});

fn seeds() -> Vec<Vec<u8>> {
    let offers = [seeds::files(".sdp"), vec![RARE.into()]].concat();
    let twice = offers.iter().map(|offer| [&offer[..], offer].join(&0));
    twice.chain(offers.clone()).collect()
}

fn answer(offer: &Description, previous: Option<&Agreement>) -> Option<Agreement> {
    _ = webrtc::Offered::new(offer);
    let mut rng = fastrand::Rng::with_seed(0);
    let mut agreement = negotiate::answer(offer, previous, Rights::ALL, &mut rng).ok()?;
    for (index, _) in agreement.terms.accepted() {
        let offered = &offer.media[index];
        _ = [false, true].map(|latch| plain::Offered::new(offered, latch));
        let before = previous.and_then(|previous| previous.answer.media.get(index));
        _ = sdes::answer(offered, before, &mut agreement.answer.media[index]);
    }
    check(&agreement.answer, offer);
    Some(agreement)
}

/// Nothing that the answer repeats from the offer starts a line, or changes what another says.
fn check(answer: &Description, offer: &Description) {
    let text = answer.to_string();
    for line in text.split_terminator("\r\n") {
        assert!(matches!(line.as_bytes(), [b'a'..=b'z', b'=', ..]), "{line:?}");
        assert!(!line.contains(['\r', '\n']), "{line:?}");
    }
    let read: Description = text.parse().unwrap_or_else(|error| panic!("{error} in {text:?}"));
    assert_eq!((&read.bundle, read.media.len()), (&answer.bundle, offer.media.len()));
    for (read, meant) in read.media.iter().zip(&answer.media) {
        assert_eq!((read.kind(), read.port, &read.mid), (meant.kind(), meant.port, &meant.mid));
        assert_eq!((&read.media, &read.protocol), (&meant.media, &meant.protocol));
        if !meant.is_rejected() {
            assert_eq!((&read.label, &read.content), (&meant.label, &meant.content));
            assert_eq!((read.direction, &read.formats), (meant.direction, &meant.formats));
            assert_eq!((&read.extensions, &read.ssrcs), (&meant.extensions, &meant.ssrcs));
            assert_eq!(read.crypto, meant.crypto);
        }
    }
}
