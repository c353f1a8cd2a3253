//! An operator is told why a slot has no picture.

use crate::support::*;

#[test]
fn the_api_the_cli_and_a_metric_tell_of_a_missing_key_frame() {
    let bridge = Bridge::start();
    let (sender, viewer) = (Peer::join(&bridge, "sendonly"), Peer::join(&bridge, "recvonly"));
    let frames = l1t3();
    let mut numbers = Renumbered::after(&frames[0][0]);
    let mut interframes = frames[1..181].iter().cycle();
    let series = "trestle_no_picture_seconds_total{reason=\"no_key_frame\"}";
    let told = eventually("the slot is said to have no picture", || {
        sender.send(&numbers.next(interframes.next()?));
        let told = bridge.get(&viewer.path)["slots"][0]["no_picture"].clone();
        (bridge.metrics()[series] > 0.0).then_some(told).filter(|told| !told.is_null())
    });
    assert_eq!(told["reason"], "no_key_frame");
    assert_eq!(told["source"], format!("{}-0", sender.id()));
    eventually("the CLI gives the remedy", || {
        sender.send(&numbers.next(interframes.next()?));
        let shown = bridge.cli(&format!("leg show a {}", viewer.id()));
        shown.contains("have it offer ccm fir or nack pli").then_some(())
    });

    eventually("a key frame ends it", || {
        sender.send(&numbers.next(&frames[0]));
        let slot = &bridge.get(&viewer.path)["slots"][0];
        (slot["state"] == "forwarding" && slot["no_picture"].is_null()).then_some(())
    });
}
