//! Media and feedback across the trunks of three nodes.

use std::time::{Duration, Instant};

use trestle_endpoint::libvpx::Decoder;
use trestle_wire::payload::Codec;
use trestle_wire::rtcp::{Feedback, Fir, Packet, TmmbEntry};
use trestle_wire::{Bitrate, Ssrc, rtp};

use crate::support::cluster::*;
use crate::support::*;

/// Plays Chromium's capture at about its own pace, and starts it again when it ends or is asked to.
pub(crate) struct Player {
    pub(crate) peer: Peer,
    frames: Vec<Vec<Vec<u8>>>,
    numbers: Renumbered,
    position: usize,
    /// When each message came.
    pub(crate) feedback: Vec<(Instant, Feedback)>,
}

impl Player {
    pub(crate) fn new(node: &Bridge) -> Self {
        let (peer, frames) =
            (node.peer("sendonly, rtcp-fb:96 ccm fir, rtcp-fb:96 ccm tmmbr"), l1t3());
        peer.rtcp.set_nonblocking(true).unwrap();
        Self {
            peer,
            numbers: Renumbered::after(&frames[0][0]),
            frames,
            position: 0,
            feedback: Vec::new(),
        }
    }

    /// Returns the frame's place in the capture.
    pub(crate) fn step(&mut self) -> usize {
        std::thread::sleep(Duration::from_millis(30));
        let mut buffer = [0; 1500];
        while let Ok(len) = self.peer.rtcp.recv(&mut buffer) {
            trestle_wire::rtcp::parse(&buffer[..len], |packet| {
                if let Ok(Packet::Feedback { message, .. }) = packet {
                    self.position =
                        if matches!(message, Feedback::Fir(_)) { 0 } else { self.position };
                    self.feedback.push((Instant::now(), message));
                }
            });
        }
        let at = self.position % self.frames.len();
        self.peer.send(&self.numbers.next(&self.frames[at]));
        self.position += 1;
        at
    }

    fn until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        eventually(what, || (self.step(), holds(self)).1.then_some(()));
    }

    pub(crate) fn until_seen(&mut self, node: &Bridge, viewer: &Peer) {
        self.until("it is forwarded", |_| {
            node.get(&viewer.path)["slots"][0]["state"] == "forwarding"
        });
    }

    fn last_limit(&self) -> Option<u64> {
        self.feedback.iter().rev().find_map(|(_, message)| {
            if let Feedback::Tmmbr(entry) = message { Some(entry.bitrate().0) } else { None }
        })
    }
}

#[test]
fn pictures_across_a_trunk_are_bit_exact_under_layer_switching() {
    in_namespace(|| {
        let (_redis, [a, b, c]) = cluster(&[]);
        let (mut viewers, mut player) =
            ([&b, &c].map(|node| node.peer("recvonly")), Player::new(&a));
        let mut decoder = Decoder::new().unwrap();
        let right: Vec<_> = player
            .frames
            .iter()
            .map(|frame| data_of(frame))
            .map(|data| (decoder.decode(&data), data))
            .collect();
        player.until_seen(&b, &viewers[0]);
        player.until_seen(&c, &viewers[1]);
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..300 {
            // The second stays on each layer for long enough that the higher ones stop crossing.
            for (viewer, _) in viewers.iter().zip([5, 45]).filter(|(_, every)| step % every == 0) {
                a.json("PATCH", &viewer.path, json!({"max_temporal_layer": rng.u8(..3)}))
                    .expect(200);
            }
            player.step();
        }
        for viewer in &mut viewers {
            let (mut decoder, frames) = (Decoder::new().unwrap(), viewer.frames_so_far());
            for frame in &frames {
                let picture = decoder.decode(&frame.data);
                assert!(
                    frame.decodable
                        && picture.is_some()
                        && right.contains(&(picture, frame.data.clone()))
                );
            }
            eprintln!("{} pictures of 300 are right, and none is wrong", frames.len());
            assert!((75..290).contains(&frames.len()));
        }
    });
}

#[test]
fn a_source_crosses_once_only_when_watched_and_only_in_the_layers_wanted() {
    in_namespace(|| {
        let (_redis, [a, b, _]) = cluster(&[]);
        let (mut player, first) = (Player::new(&a), b.peer("sendonly"));
        // Returns the bytes that crossed for a hundred frames, over their payloads up to a layer and a note for each packet.
        let measure = |player: &mut Player, top_layer: u8| {
            (0..50).for_each(|_| _ = player.step());
            let bytes = || b.metrics()["trestle_trunk_bytes_received_total"];
            let (before, sent) = (bytes(), Vec::from_iter((0..100).map(|_| player.step())));
            let cost = |packet: &Vec<u8>| {
                let payload = rtp::Packet::parse(packet).unwrap().payload;
                let is_wanted = Codec::Vp8.inspect(payload, false).unwrap().layer <= top_layer;
                70 + if is_wanted { payload.len() } else { 0 }
            };
            (bytes() - before)
                / sent.iter().flat_map(|at| &player.frames[*at]).map(cost).sum::<usize>() as f64
        };
        let unwatched = measure(&mut player, 2);
        let mut viewers = vec![b.peer("recvonly, rtcp-mux")];
        b.json("PATCH", &format!("{}/slots/0", viewers[0].path), json!({"max_temporal_layer": 0}))
            .expect(200);
        b.call("DELETE", &first.path).expect(204);
        player.until_seen(&b, &viewers[0]);
        let base_layer = measure(&mut player, 0);
        b.json(
            "PATCH",
            &format!("{}/slots/0", viewers[0].path),
            json!({"max_temporal_layer": null}),
        )
        .expect(200);
        a.call("POST", &format!("{}/key-frame", player.peer.path)).expect(202);
        let one = measure(&mut player, 2);
        viewers.extend((1..200).map(|_| b.peer("recvonly, rtcp-mux")));
        player.until_seen(&b, &viewers[199]);
        let many = measure(&mut player, 2);
        eprintln!(
            "{unwatched:.3} unwatched, {base_layer:.3} for the base layer, {one:.3} for one viewer, {many:.3} for 200"
        );
        assert!(
            unwatched < 0.02
                && [base_layer, one, many].iter().all(|share| (0.95..1.05).contains(share))
        );
        assert!((many / one - 1.0).abs() < 0.05);
    });
}

#[test]
fn the_sender_hears_one_bounding_set_and_one_limiter_and_a_dead_nodes_limits_lift() {
    in_namespace(|| {
        let (_redis, [a, b, mut c]) = cluster(&[]);
        a.cli("conference update a --rate-policy slowest");
        let viewers = [&a, &b, &c]
            .map(|node| node.peer("recvonly, rtcp-fb:96 ccm fir, rtcp-fb:96 ccm tmmbr"));
        let mut player = Player::new(&a);
        viewers.iter().for_each(|viewer| player.until_seen(&a, viewer));

        player.feedback.clear();
        let began = Instant::now();
        for number in 0..100 {
            viewers[1..]
                .iter()
                .for_each(|viewer| viewer.tell(|ssrc| Feedback::Fir(Fir { ssrc, number })));
            player.step();
        }
        let firs = player
            .feedback
            .iter()
            .filter(|(_, message)| matches!(message, Feedback::Fir(_)))
            .count();
        eprintln!("200 FIRs in {:?} became {firs}", began.elapsed());
        assert!(firs >= 2 && firs as u128 <= began.elapsed().as_millis() / 500 + 1);

        let limit = |viewer: &Peer, kbps| {
            viewer.tell(|ssrc: Ssrc| Feedback::Tmmbr(TmmbEntry::new(ssrc, Bitrate::kbps(kbps), 40)))
        };
        viewers.iter().zip([900, 600, 300]).for_each(|(viewer, kbps)| limit(viewer, kbps));
        let is_about = |player: &Player, rate: u64| {
            player.last_limit().is_some_and(|limit| limit.abs_diff(rate) < rate / 10)
        };
        player.until("the tightest binds", |player| is_about(player, 300_000));
        assert_eq!(
            b.get(&player.peer.path)["sources"][0]["bounding_set"][0]["owner"],
            viewers[2].id()
        );
        c.kill();
        player.until("the next tightest binds", |player| is_about(player, 600_000));
    });
}

#[test]
fn neither_a_dead_node_nor_a_dead_redis_costs_the_others_a_frame() {
    in_namespace(|| {
        let (mut redis, [a, b, mut c]) = cluster(&[]);
        let (mut viewer, doomed, mut player) =
            (b.peer("recvonly"), c.peer("recvonly"), Player::new(&a));
        player.until_seen(&c, &doomed);
        player.until_seen(&b, &viewer);
        (0..30).for_each(|_| _ = player.step());
        viewer.frames_so_far();
        for step in 0..330 {
            match step {
                10 => c.kill(),
                150 => redis.kill(),
                280 => redis.start_again(),
                _ => {}
            }
            let sent = player.step();
            assert!(viewer.frame().data == data_of(&player.frames[sent]), "{step}");
        }
        eventually("the dead node's leg is gone", || {
            (a.leg_ids()? == [viewer.id(), player.peer.id()]).then_some(())
        });
    });
}

#[test]
fn a_partition_heals_with_each_leg_and_each_source_there_once() {
    in_namespace(|| {
        let (_redis, [a, b, c]) = cluster(&[]);
        let offer = offer(HOST.parse().unwrap(), &video(5004, "recvonly").repeat(2));
        let gallery = b
            .sdp("POST", "/v1/conferences/a/legs", &offer)
            .expect(201)
            .header("location")
            .to_owned();
        let (mut cut_off, mut unharmed, mut player) =
            (b.peer("recvonly"), c.peer("recvonly"), Player::new(&a));
        let leaver = a.peer("sendonly");
        player.until_seen(&b, &cut_off);
        player.until_seen(&c, &unharmed);

        let rules = |verb: &str| {
            sh(&format!(
                "ip rule {verb} from 10.9.1.2 to 10.9.2.2 blackhole; ip rule {verb} from 10.9.2.2 to 10.9.1.2 blackhole"
            ))
        };
        rules("add");
        player.until("both know", |_| {
            [&a, &b].iter().all(|node| node.metrics()["trestle_cluster_trunks"] == 1.0)
        });
        player.until("the source is gone there", |_| {
            b.get(&cut_off.path)["slots"][0]["source"].is_null()
        });
        a.call("GET", &cut_off.path).problem(503, "cannot be reached");
        a.call("DELETE", &leaver.path).expect(204);
        let joiner = b.peer("recvonly");
        cut_off.frames_so_far();

        rules("del");
        player.until_seen(&b, &cut_off);
        assert!(cut_off.frame().key);
        assert!(unharmed.frames_so_far().iter().all(|frame| frame.decodable));
        let expected = [
            gallery.rsplit('/').next().unwrap(),
            cut_off.id(),
            unharmed.id(),
            player.peer.id(),
            joiner.id(),
        ];
        [&a, &b, &c].iter().for_each(|node| {
            eventually("it has each leg once", || (node.leg_ids()? == expected).then_some(()))
        });
        let slots = b.get(&gallery)["slots"].clone();
        let mut seated = [0, 1].map(|at| slots[at]["source"].as_str().map(String::from));
        seated.sort();
        assert_eq!(seated, [None, Some(format!("{}-0", player.peer.id()))]);
    });
}
