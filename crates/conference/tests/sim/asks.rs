//! What an answer asks a room system to send, beside the others that are there.

use trestle_conference::negotiate::{Agreement, Capabilities, Misfit, Receivers, Rights, answer};
use trestle_conference::{RatePolicy, Settings};
use trestle_wire::payload::DecoderLimits;
use trestle_wire::sdp::Media;

use crate::support::*;

const FULL_HD: &str = "profile-level-id=640028;packetization-mode=1";
const HD: &str = "profile-level-id=42e01f;packetization-mode=1";

fn line(codec: &str, parameters: &str, more: &str) -> String {
    format!("m=video 5000 RTP/AVP 97\n{more}a=rtpmap:97 {codec}/90000\na=fmtp:97 {parameters}\n")
}

fn h264(parameters: &str) -> String {
    line("H264", parameters, "")
}

fn both_codecs(direction: &str) -> String {
    format!(
        "m=video 5000 RTP/AVP 96 98 97 99\na=rtpmap:96 VP8/90000\na=rtpmap:97 H264/90000\na={direction}\n\
         a=rtpmap:98 rtx/90000\na=fmtp:98 apt=96\na=rtpmap:99 rtx/90000\na=fmtp:99 apt=97\na=fmtp:97 {HD}\n"
    )
}

fn agree(media: &str) -> Agreement {
    answer(&offer(media), None, Rights::ALL, &mut fastrand::Rng::with_seed(1)).unwrap()
}

fn receivers(offers: &[&str]) -> Receivers {
    let all = offers.iter().filter_map(|media| Capabilities::of(&agree(media).terms, None));
    Vec::from_iter(all).iter().collect()
}

/// The last m-line of the answer, as its receiver reads it.
fn answered_with(settings: &Settings, media: &str, others: &[&str]) -> Media {
    let mut agreement = agree(media);
    agreement.ask_for(&agreement.asks(&receivers(others), settings));
    let text = agreement.answer.to_string();
    text.parse::<trestle_wire::sdp::Description>().unwrap().media.pop().unwrap()
}

fn answered(media: &str, others: &[&str]) -> Media {
    answered_with(&Settings::default(), media, others)
}

fn parameters(media: &str, others: &[&str]) -> String {
    answered(media, others).formats.remove(0).parameters
}

#[test]
fn a_1080p_system_is_asked_for_what_a_720p_one_takes_and_not_the_other_way_round() {
    assert_eq!(
        parameters(&h264(FULL_HD), &[&h264(HD)]),
        "packetization-mode=1;profile-level-id=64001f"
    );
    assert_eq!(parameters(&h264(HD), &[&h264(FULL_HD)]), HD);
    assert_eq!(parameters(&h264(FULL_HD), &[]), FULL_HD);
    let alike = answered(&h264(HD), &[&h264(HD)]);
    assert_eq!((&*alike.formats[0].parameters, alike.bandwidth.limit()), (HD, None));
}

#[test]
fn limits_between_two_levels_are_written_as_the_lower_one_with_max_fs_and_max_mbps() {
    let cisco =
        h264("profile-level-id=428016;max-br=5000;max-mbps=490000;max-fs=8160;max-smbps=490000");
    let polycom = h264("profile-level-id=42800d;max-fs=3840;max-mbps=115200;max-br=3000");
    assert_eq!(
        parameters(&cisco, &[&polycom]),
        "max-br=5000;profile-level-id=428016;max-fs=3840;max-mbps=115200"
    );
    let format = answered(&h264(""), &[&polycom, &h264(HD)]).formats.remove(0);
    assert_eq!(
        format.parameters,
        "profile-level-id=42000a;max-fs=3600;max-mbps=108000;max-br=14000"
    );
}

#[test]
fn whatever_two_levels_meet_the_answer_allows_exactly_what_both_take() {
    let levels = [10, 11, 12, 13, 20, 21, 22, 30, 31, 32, 40, 41, 42, 50, 51, 52];
    let settings = Settings { rate_policy: RatePolicy::Slowest, ..Settings::default() };
    for (own, other) in levels.into_iter().flat_map(|own| levels.map(|other| (own, other))) {
        let [offered, there] =
            [own, other].map(|it| h264(&format!("profile-level-id=42e0{it:02x}")));
        let format = answered_with(&settings, &offered, &[&there]).formats.remove(0);
        let both = DecoderLimits::of_h264_level(own.min(other)).unwrap();
        assert_eq!(DecoderLimits::of(&format).room(), both.room(), "{own} beside {other}");
    }
}

#[test]
fn the_other_codecs_are_lowered_in_their_own_words() {
    for (codec, own, other, asked) in [
        ("VP8", "", "max-fs=1200;max-fr=15", "max-fr=15;max-fs=1200"),
        ("H265", "level-id=123", "level-id=93", "level-id=93"),
        ("H263", "CIF4=1;CIF=1;QCIF=1", "CIF=1;QCIF=1", "CIF=1;QCIF=1"),
    ] {
        assert_eq!(parameters(&line(codec, own, ""), &[&line(codec, other, "")]), asked);
    }
}

#[test]
fn a_system_without_tmmbr_is_given_a_bandwidth_line_that_fits_the_slowest() {
    let slow = line("H264", HD, "b=AS:512\n");
    let given = answered(&h264(HD), &[&slow, &line("H264", HD, "b=TIAS:2000000\n")]).bandwidth;
    assert_eq!(given.application, Some(Bitrate::kbps(460)));
    assert!((400_000..440_000).contains(&given.payload.unwrap().0));

    let call_of_512 = format!("b=AS:512\n{}{}", pcmu(""), h264(HD));
    assert_eq!(
        answered(&h264(HD), &[&call_of_512]).bandwidth.application,
        Some(Bitrate::kbps(381))
    );
    let adaptive = h264(HD) + "a=rtcp-fb:* ccm tmmbr\n";
    assert_eq!(answered(&adaptive, &[&slow]).bandwidth.limit(), None);
}

#[test]
fn receivers_under_the_floor_and_browsers_lower_nothing() {
    let tiny = h264("profile-level-id=42e00a");
    let slow = line("H264", FULL_HD, "b=AS:64\n");
    let browser = line("H264", "max-fs=400", "b=AS:200\n").replace("RTP/AVP", "UDP/TLS/RTP/SAVPF");
    let given = answered(&h264(FULL_HD), &[&tiny, &slow, &browser]);
    assert_eq!((&*given.formats[0].parameters, given.bandwidth.limit()), (FULL_HD, None));
}

#[test]
fn the_codec_that_most_take_leads_and_a_leg_that_only_sends_is_offered_no_other() {
    let numbers = |direction, others: &[&str]| {
        let formats = answered(&both_codecs(direction), others).formats;
        Vec::from_iter(formats.iter().map(|format| format.payload_type))
    };
    let (either, room, firefox) = (both_codecs("recvonly"), h264(HD), video("recvonly", ""));
    assert_eq!(numbers("sendrecv", &[&either]), [96, 98, 97, 99]);
    assert_eq!(numbers("sendrecv", &[&either, &room]), [97, 99, 96, 98]);
    assert_eq!(numbers("sendonly", &[&either, &room]), [97, 99]);
    assert_eq!(numbers("sendrecv", &[&firefox, &room]), [96, 98, 97, 99]);
}

#[test]
fn slides_are_asked_for_what_the_slots_for_slides_take() {
    let slides = |parameters| h264(parameters).replace("5000", "5002") + "a=content:slides\n";
    let other = h264(HD) + &slides(FULL_HD);
    assert_eq!(parameters(&(h264(FULL_HD) + &slides(FULL_HD)), &[&other]), FULL_HD);
    assert!(parameters(&slides(FULL_HD), &[&h264(HD)]).ends_with("64001f"));
}

#[test]
fn a_conference_can_state_its_limits_for_those_who_join_first() {
    let mut settings = Settings::default();
    (settings.sender_limits.level, settings.sender_limits.bitrate) =
        (Some(31), Some(Bitrate::kbps(768)));
    let given = answered_with(&settings, &(h264(FULL_HD) + "a=rtcp-fb:* ccm tmmbr\n"), &[]);
    assert!(given.formats[0].parameters.ends_with("64001f"));
    assert_eq!(given.bandwidth.application, Some(Bitrate::kbps(768)));
    assert_eq!(
        answered_with(&settings, &video("sendonly", ""), &[]).formats[0].parameter("max-fs"),
        Some("3600")
    );
}

#[test]
fn an_answer_is_a_misfit_once_the_others_need_another() {
    let misfit = |media: &str, then: &[&str], now: &[&str]| {
        let (mut agreement, settings) = (agree(media), Settings::default());
        let asks = agreement.asks(&receivers(then), &settings);
        agreement.ask_for(&asks);
        agreement.misfit(&asks, &receivers(now), &settings)
    };
    let (large, small, slow) = (h264(FULL_HD), h264(HD), line("H264", FULL_HD, "b=AS:512\n"));
    assert_eq!(misfit(&large, &[], &[&large]), None);
    assert_eq!(misfit(&small, &[], &[&large, &small]), None);
    assert_eq!(misfit(&large, &[], &[&small]), Some(Misfit::TooMuch));
    assert_eq!(misfit(&large, &[], &[&slow]), Some(Misfit::TooMuch));
    assert_eq!(misfit(&large, &[&small], &[&small, &small]), None);
    assert_eq!(misfit(&large, &[&small], &[&large]), Some(Misfit::TooLittle));
    assert_eq!(misfit(&both_codecs("sendrecv"), &[], &[&small]), Some(Misfit::Codec));
    assert_eq!(misfit(&both_codecs("sendrecv"), &[&small], &[]), None);
}
