//! The thread that writes one recording. It alone waits for the disk.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::watch;
use trestle_engine::{TapBatch, TapEvent, TapQueue};
use trestle_matroska::Tracks;
use trestle_service::StopReason;
use trestle_wire::NtpTime;

use crate::LOG;
use crate::folder::{Folder, Lock};
use crate::manifest::{RecordedFile, Recording};
use crate::space::Space;
use crate::track::{Label, Track};

/// It wakes this often and for nothing else, so that a packet costs a worker no system call.
const TURN: Duration = Duration::from_millis(100);

/// How often the sizes are brought up to date that the API shows.
const PUBLISH_INTERVAL: Duration = Duration::from_secs(1);

/// The same for the manifest on the disk, which is also saved whenever a file begins or ends.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) enum Order {
    /// Send it before the track's tap is opened. The end of the tap ends the track.
    Open(Label, Tracks),
    /// Send it after the last tap has been closed.
    Finish(StopReason),
}

pub(crate) enum Report {
    /// The track with this tag needs one.
    KeyFrame(u32),
    /// It cannot go on, and is closing its files.
    Failed(StopReason),
}

/// What a writer is given.
pub(crate) struct Job {
    pub(crate) folder: Folder,
    pub(crate) queue: TapQueue,
    pub(crate) space: Space,
    pub(crate) manifest: watch::Sender<Recording>,
    /// When the recording began, by the queue's clock.
    pub(crate) start: NtpTime,
}

/// The other end of a writer. Its reports end when its files are closed.
pub(crate) struct WriterHandle {
    pub(crate) orders: mpsc::Sender<Order>,
    pub(crate) reports: UnboundedReceiver<Report>,
}

pub(crate) struct Writer {
    job: Job,
    reports: UnboundedSender<Report>,
    tracks: BTreeMap<u32, Track>,
    /// Those of the tracks that have ended.
    closed: Vec<RecordedFile>,
    batch: TapBatch,
    /// A file has begun or ended since the manifest was saved.
    has_news: bool,
    published: Instant,
    saved: Instant,
}

impl Writer {
    pub(crate) fn spawn(job: Job, lock: Lock) -> io::Result<WriterHandle> {
        let ((orders, inbox), (outbox, reports)) = (mpsc::channel(), unbounded_channel());
        let writer = Self {
            job,
            reports: outbox,
            tracks: BTreeMap::new(),
            closed: Vec::new(),
            batch: TapBatch::default(),
            has_news: false,
            published: Instant::now(),
            saved: Instant::now(),
        };
        std::thread::Builder::new()
            .name("record".into())
            .spawn(move || writer.run(&inbox, lock))?;
        Ok(WriterHandle { orders, reports })
    }

    fn run(mut self, orders: &Receiver<Order>, lock: Lock) {
        let reason = loop {
            std::thread::sleep(TURN);
            match self.turn(orders) {
                Ok(None) => {}
                Ok(Some(reason)) => break reason,
                Err(error) => break self.fail(&error),
            }
        };
        for tag in Vec::from_iter(self.tracks.keys().copied()) {
            self.close(tag).unwrap_or_else(|error| _ = self.fail(&error));
        }
        self.publish();
        self.job.manifest.send_modify(|manifest| manifest.stop(reason, SystemTime::now()));
        let last = self.job.manifest.borrow().clone();
        self.job.folder.close(&last, Some(lock)).unwrap_or_else(|error| _ = self.fail(&error));
    }

    /// Returns why the recording is to stop, if it is.
    fn turn(&mut self, orders: &Receiver<Order>) -> io::Result<Option<StopReason>> {
        let now = self.job.queue.now();
        // In this order, so that every packet finds its track.
        self.job.queue.take(&mut self.batch);
        let finish = self.take_orders(orders);
        self.hand_out()?;
        if finish.is_some() {
            self.job.queue.take(&mut self.batch);
            return self.hand_out().map(|()| finish);
        }
        let mut written = 0;
        for (tag, track) in &mut self.tracks {
            let parts = track.part_count();
            track.recorder().tick(now)?;
            if track.recorder().take_key_frame_request() {
                _ = self.reports.send(Report::KeyFrame(*tag));
            }
            self.has_news |= track.part_count() != parts;
            let bytes = track.take_written();
            self.job.space.count_written(bytes);
            written += bytes;
        }
        if written > 0
            && let Some(shortage) = self.job.space.shortage()?
        {
            _ = self.reports.send(Report::Failed(shortage));
            return Ok(Some(shortage));
        }
        self.update_manifest().map(|()| None)
    }

    fn take_orders(&mut self, orders: &Receiver<Order>) -> Option<StopReason> {
        loop {
            match orders.try_recv() {
                Ok(Order::Open(label, expected)) => {
                    let folder = self.job.folder.clone();
                    self.tracks.insert(label.tag, Track::new(label, expected, folder));
                }
                Ok(Order::Finish(reason)) => return Some(reason),
                Err(TryRecvError::Disconnected) => return Some(StopReason::Error),
                Err(TryRecvError::Empty) => return None,
            }
        }
    }

    /// Gives each track its part of the batch.
    fn hand_out(&mut self) -> io::Result<()> {
        let mut ended = Vec::new();
        for (tag, event) in self.batch.events() {
            match self.tracks.get_mut(&tag) {
                Some(_) if event == TapEvent::End => ended.push(tag),
                Some(track) => track.receive(&event),
                None => {}
            }
        }
        ended.into_iter().try_for_each(|tag| self.close(tag))
    }

    fn close(&mut self, tag: u32) -> io::Result<()> {
        let Some(mut track) = self.tracks.remove(&tag) else { return Ok(()) };
        let finished = track.recorder().finish();
        self.job.space.count_written(track.take_written());
        self.closed.extend(track.files(self.job.start));
        self.has_news |= track.part_count() > 0;
        finished
    }

    fn update_manifest(&mut self) -> io::Result<()> {
        if self.has_news || self.published.elapsed() >= PUBLISH_INTERVAL {
            self.publish();
        }
        if std::mem::take(&mut self.has_news) || self.saved.elapsed() >= SAVE_INTERVAL {
            // A copy, so that no reader waits for the disk.
            let manifest = self.job.manifest.borrow().clone();
            self.job.folder.save(&manifest)?;
            self.saved = Instant::now();
        }
        Ok(())
    }

    fn publish(&mut self) {
        let open = self.tracks.values().flat_map(|track| track.files(self.job.start));
        let files = self.closed.iter().cloned().chain(open).collect();
        self.job.manifest.send_modify(|manifest| manifest.set_files(files));
        if self.tracks.values().any(Track::has_all_its_parts) {
            self.job.manifest.send_if_modified(Recording::mark_truncated);
        }
        self.published = Instant::now();
    }

    fn fail(&self, error: &io::Error) -> StopReason {
        let recording = self.job.manifest.borrow().id.clone();
        tracing::error!(target: LOG, recording, %error, "cannot write a recording");
        let reason = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StopReason::DiskFull,
            _ => StopReason::Error,
        };
        _ = self.reports.send(Report::Failed(reason));
        reason
    }
}
