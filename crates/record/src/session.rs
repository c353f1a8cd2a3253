//! The task of one recording. It keeps a tap open for each track, and decides when the recording stops.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{mpsc, watch};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use trestle_conference::Tap;
use trestle_engine::{LegRef, TapQueue};
use trestle_matroska::Tracks;
use trestle_service::{Recorded, Sender, StopReason};

use crate::manifest::{Recording, Subject};
use crate::plan::{TrackKey, tracks_of};
use crate::track::Label;
use crate::writer::{Order, Report, WriterHandle};

/// A disk is too slow if a packet has waited this long for it. Network disks stall for a few seconds.
const LONGEST_DELAY: Duration = Duration::from_secs(10);

/// How long the event that it has stopped waits for its files to be closed.
const CLOSING_TIME: Duration = Duration::from_secs(5);

/// After everyone has left. That is time to come back, and keeps the room's next meeting out of it.
const EMPTY_TIMEOUT: Duration = Duration::from_secs(300);

/// Each look at the conference reads all its senders, so a crowd that joins is taken a few at a time.
const LEAST_REVIEW_GAP: Duration = Duration::from_millis(50);

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Every join takes a file, and each is in the manifest. Past this many, newcomers are only in the meeting's.
const MAX_FILES: usize = 10_000;

/// All are on one worker, and each has a file open. Past this many, senders are only in the meeting's.
const MAX_TAPS: usize = 200;

/// The others count from 1, as their files do.
const MEETING_TAG: u32 = 0;

struct OpenTap {
    tag: u32,
    leg: LegRef,
    tap: Tap,
}

#[derive(Clone, Copy)]
enum Occupancy {
    NobodyYet,
    Occupied,
    EmptySince(Instant),
}

pub(crate) struct Session {
    recorded: Recorded,
    queue: TapQueue,
    writer: WriterHandle,
    manifest: watch::Sender<Recording>,
    taps: BTreeMap<TrackKey, OpenTap>,
    last_tag: u32,
    occupancy: Occupancy,
}

impl Session {
    pub(crate) fn new(
        recorded: Recorded,
        queue: TapQueue,
        writer: WriterHandle,
        manifest: watch::Sender<Recording>,
    ) -> Self {
        let (taps, occupancy) = (BTreeMap::new(), Occupancy::NobodyYet);
        Self { recorded, queue, writer, manifest, taps, last_tag: 0, occupancy }
    }

    /// Records until there is a reason to stop, such as one from `requests`.
    pub(crate) async fn record(&mut self, mut requests: mpsc::Receiver<StopReason>) -> StopReason {
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut outcome = self.review().await;
        loop {
            if let Err(reason) = outcome {
                return reason;
            }
            outcome = tokio::select! {
                reason = requests.recv() => Err(reason.unwrap_or(StopReason::Shutdown)),
                () = self.recorded.changed() => self.review().await,
                report = self.writer.reports.recv() => self.on_report(report).await,
                _ = checks.tick() => self.check(),
            };
        }
    }

    /// Closes its taps and files, and tells everyone. A slow disk may be left to close the files later, which
    /// the handle tells.
    pub(crate) async fn stop(mut self, reason: StopReason) -> WriterHandle {
        let stopped_at = SystemTime::now();
        for open in self.taps.values() {
            self.recorded.close_tap(open.leg).await;
        }
        _ = self.writer.orders.send(Order::Finish(reason));
        if reason != StopReason::SlowDisk {
            let closed = async { while self.writer.reports.recv().await.is_some() {} };
            _ = timeout(CLOSING_TIME, closed).await;
        }
        self.manifest.send_modify(|manifest| manifest.stop(reason, stopped_at));
        self.recorded.end(reason).await;
        self.writer
    }

    async fn on_report(&self, report: Option<Report>) -> Result<(), StopReason> {
        match report.ok_or(StopReason::Error)? {
            Report::Failed(reason) => return Err(reason),
            Report::KeyFrame(tag) => {
                if let Some(open) = self.taps.values().find(|open| open.tag == tag) {
                    self.recorded.request_key_frame(open.leg).await;
                }
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<(), StopReason> {
        if self.queue.has_overflowed() || self.queue.delay() > LONGEST_DELAY {
            return Err(StopReason::SlowDisk);
        }
        match self.occupancy {
            Occupancy::EmptySince(at) if at.elapsed() > EMPTY_TIMEOUT => Err(StopReason::Empty),
            _ => Ok(()),
        }
    }

    /// Opens, changes and closes taps to suit those who are there.
    async fn review(&mut self) -> Result<(), StopReason> {
        let attendance = self.recorded.attendance().await?;
        self.occupancy = match (self.occupancy, attendance.is_empty) {
            (_, false) => Occupancy::Occupied,
            (Occupancy::Occupied, true) => Occupancy::EmptySince(Instant::now()),
            (unchanged, true) => unchanged,
        };
        let mut wanted = BTreeSet::new();
        for sender in &attendance.senders {
            for (key, tap) in tracks_of(sender) {
                wanted.insert(key.clone());
                self.ensure(key, tap, Some(sender)).await;
            }
        }
        if !wanted.is_empty() {
            self.ensure(TrackKey::MEETING, Tap::Meeting, None).await;
        } else if self.taps.contains_key(&TrackKey::MEETING) {
            // So that no silence is mixed for nobody.
            self.ensure(TrackKey::MEETING, Tap::Sources { audio: None, video: None }, None).await;
        }
        // A leg on hold has no sources, and goes on in its file when it is back.
        let present = BTreeSet::from_iter(attendance.senders.iter().map(|sender| &sender.leg));
        let stays = |key: &TrackKey| match (&key.leg, key.subject) {
            (Some(_), Subject::Screen) => wanted.contains(key),
            (Some(leg), _) => present.contains(leg),
            (None, _) => true,
        };
        for key in Vec::from_iter(self.taps.keys().filter(|key| !stays(key)).cloned()) {
            if let Some(open) = self.taps.remove(&key) {
                self.recorded.close_tap(open.leg).await;
            }
        }
        sleep(LEAST_REVIEW_GAP).await;
        Ok(())
    }

    /// Has a track receive `tap`.
    async fn ensure(&mut self, key: TrackKey, tap: Tap, sender: Option<&Sender>) {
        if let Some(open) = self.taps.get_mut(&key) {
            if open.tap != tap {
                open.tap = tap.clone();
                self.recorded.change_tap(open.leg, tap).await;
            }
            return;
        }
        if sender.is_some()
            && (self.taps.len() >= MAX_TAPS || self.manifest.borrow().files.len() >= MAX_FILES)
        {
            self.manifest.send_if_modified(Recording::mark_truncated);
            return;
        }
        self.last_tag += u32::from(sender.is_some());
        let tag = sender.map_or(MEETING_TAG, |_| self.last_tag);
        let participant = sender.and_then(|sender| sender.name.clone());
        let label = Label { tag, subject: key.subject, leg: key.leg.clone(), participant };
        let has_sound = !matches!(tap, Tap::Sources { audio: None, .. });
        let expected = Tracks::new(has_sound, self.recorded.video_codec_for(tap.clone()).await);
        _ = self.writer.orders.send(Order::Open(label, expected));
        if let Some(leg) = self.recorded.open_tap(tap.clone(), tag).await {
            self.taps.insert(key, OpenTap { tag, leg, tap });
        }
    }
}
