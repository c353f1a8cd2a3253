//! The front: the recordings of this node, those that run and those on its disk.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::spawn_blocking;
use trestle_service::{Bridge, Recorded, StopReason};

use crate::LOG;
use crate::archive::{Archive, OpenFile};
use crate::config::Config;
use crate::error::Error;
use crate::folder::create_dirs;
use crate::manifest::{Recording, State, since_epoch};
use crate::metrics::Metrics;
use crate::session::Session;
use crate::space::Space;
use crate::writer::{Job, Writer};

/// What may wait for the disk, for each recording: ten seconds of twenty cameras at 2.5 Mbit/s.
const QUEUE_BYTES: usize = 64 << 20;

/// The threads that requests may have waiting for the disk, and how long each request waits.
const DISK_CALLS: usize = 8;
const DISK_TIMEOUT: Duration = Duration::from_secs(8);

/// A sweep reads every manifest. It comes sooner only for a `max_age` that is shorter.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// A recording whose files are open.
#[derive(Clone)]
struct Running {
    manifest: watch::Receiver<Recording>,
    requests: mpsc::Sender<StopReason>,
    /// Everyone has been told that it has stopped.
    has_ended: watch::Receiver<bool>,
}

impl Running {
    async fn stop(&mut self, reason: StopReason) {
        _ = self.requests.try_send(reason);
        _ = self.has_ended.wait_for(|ended| *ended).await;
    }
}

/// Makes, lists and deletes the recordings of one node. Its methods must be polled to their end.
#[non_exhaustive]
pub struct Recordings {
    bridge: Arc<Bridge>,
    /// `None` without a directory.
    archive: Option<Arc<Archive>>,
    /// By id.
    running: Mutex<BTreeMap<String, Running>>,
    disk_calls: Arc<Semaphore>,
    metrics: Metrics,
}

impl Recordings {
    /// Makes the directory if need be, and closes the recordings that an earlier run has left open.
    pub async fn open(config: &Config, bridge: Arc<Bridge>) -> anyhow::Result<Arc<Self>> {
        let metrics = Metrics::new(bridge.registry());
        let archive = config.dir.as_ref().map(|dir| {
            let space = Space::new(dir.clone(), config, metrics.clone());
            let made = create_dirs(dir).map(|()| Archive::new(dir.clone(), config.max_age, space));
            made.with_context(|| format!("recording_dir: cannot create {}", dir.display()))
        });
        let (archive, running) = (archive.transpose()?.map(Arc::new), Mutex::default());
        let disk_calls = Arc::new(Semaphore::new(DISK_CALLS));
        let recordings = Arc::new(Self { bridge, archive, running, disk_calls, metrics });
        if let Some(archive) = recordings.archive.clone() {
            let interval = config.max_age.map_or(SWEEP_INTERVAL, |age| age.min(SWEEP_INTERVAL));
            let (sweeper, (swept, mut first)) = (recordings.clone(), watch::channel(()));
            tokio::spawn(async move {
                loop {
                    sweeper.sweep(archive.clone()).await;
                    swept.send_replace(());
                    tokio::time::sleep(interval).await;
                }
            });
            // Calls need not wait for a slow disk.
            _ = tokio::time::timeout(DISK_TIMEOUT, first.changed()).await;
        }
        Ok(recordings)
    }

    /// Whether it has a directory.
    pub fn is_on(&self) -> bool {
        self.archive.is_some()
    }

    /// Begins to record a conference.
    pub async fn start(self: &Arc<Self>, conference: &str) -> Result<Recording, Error> {
        self.bridge.conference(conference)?;
        let archive = self.archive.clone().ok_or(Error::Off)?;
        self.bridge.check_can_record(conference).await?;
        let (queue, now) = (self.bridge.tap_queue(QUEUE_BYTES), SystemTime::now());
        // Offsets count from `started_at`, which is in whole seconds.
        let start = queue.now().shifted(-f64::from(since_epoch(now).subsec_micros()) / 1e6);
        let recording = Recording::new(conference, now);
        let (id, folder) = (recording.id.clone(), archive.folder(conference, &recording.id)?);
        let (first, new) = (recording.clone(), folder.clone());
        let lock = self.on_disk(move |archive| match archive.space().shortage()? {
            None if !archive.has_room_for(&first.conference) => Err(Error::TooMany),
            None => Ok(new.create(&first)?),
            Some(StopReason::Quota) => Err(Error::Quota),
            Some(_) => Err(Error::DiskFull),
        });
        let lock = lock.await?;
        let began = Recorded::begin(self.bridge.clone(), conference, id.clone(), queue.clone());
        let recorded = match began.await {
            Ok(recorded) => recorded,
            Err(error) => {
                _ = self.on_disk(move |_| Ok(folder.remove()?)).await;
                return Err(error.into());
            }
        };
        let (manifest, space) = (watch::Sender::new(recording.clone()), archive.space().clone());
        let job = Job { folder, queue: queue.clone(), space, manifest: manifest.clone(), start };
        match Writer::spawn(job, lock) {
            Ok(writer) => {
                self.run(Session::new(recorded, queue, writer, manifest.clone()), &manifest)
            }
            Err(error) => {
                recorded.end(StopReason::Error).await;
                return Err(error.into());
            }
        }
        Ok(recording)
    }

    fn run(self: &Arc<Self>, mut session: Session, manifest: &watch::Sender<Recording>) {
        let ((requests, inbox), (ended, has_ended)) = (mpsc::channel(1), watch::channel(false));
        let Recording { id, conference, .. } = manifest.borrow().clone();
        let running = Running { manifest: manifest.subscribe(), requests, has_ended };
        self.running().insert(id.clone(), running);
        self.metrics.running.inc();
        tracing::info!(target: LOG, conference, recording = id, "recording started");
        let this = self.clone();
        tokio::spawn(async move {
            let reason = session.record(inbox).await;
            let mut writer = session.stop(reason).await;
            this.metrics.running.dec();
            this.metrics.count_stopped(reason);
            let reason = reason.label();
            tracing::info!(target: LOG, conference, recording = id, reason, "recording stopped");
            ended.send_replace(true);
            while writer.reports.recv().await.is_some() {}
            this.running().remove(&id);
        });
    }

    /// Stops a recording, unless it has stopped. Returns once its files are closed.
    pub async fn stop(&self, conference: &str, id: &str) -> Result<Recording, Error> {
        let Some(mut running) = self.find_running(conference, id) else {
            // One that runs is another node's, in a directory that they share.
            let stopped =
                Some(self.get(conference, id).await?).filter(|it| it.state == State::Stopped);
            return stopped.ok_or_else(|| Error::NoRecording(id.to_owned()));
        };
        running.stop(StopReason::Requested).await;
        Ok(running.manifest.borrow().clone())
    }

    /// Those of a conference, which may have ended, oldest first.
    pub async fn list(&self, conference: &str) -> Result<Vec<Recording>, Error> {
        let own = conference.to_owned();
        let stored = match self.is_on() {
            true => self.on_disk(move |archive| Ok(archive.list(&own))).await?,
            false => Vec::new(),
        };
        let running =
            Vec::from_iter(self.running().values().map(|it| it.manifest.borrow().clone()));
        let all = stored.into_iter().chain(running).filter(|it| it.conference == conference);
        Ok(BTreeMap::from_iter(all.map(|it| (it.id.clone(), it))).into_values().collect())
    }

    /// One of them.
    pub async fn get(&self, conference: &str, id: &str) -> Result<Recording, Error> {
        if let Some(running) = self.find_running(conference, id) {
            return Ok(running.manifest.borrow().clone());
        }
        self.on_stored(conference, id, Archive::get).await
    }

    /// Opens one of its files, or its manifest. A file that is being written can be read as far as it goes.
    pub async fn open_file(
        &self,
        conference: &str,
        id: &str,
        name: &str,
    ) -> Result<OpenFile, Error> {
        let (recording, name) = (self.get(conference, id).await?, name.to_owned());
        self.on_disk(move |archive| archive.open(&recording, &name)).await
    }

    /// Deletes one that has stopped.
    pub async fn delete(&self, conference: &str, id: &str) -> Result<(), Error> {
        self.on_stored(conference, id, Archive::delete).await?;
        tracing::info!(target: LOG, conference, recording = id, "recording deleted");
        Ok(())
    }

    /// Stops all that run. Call it before the bridge is closed.
    pub async fn close(&self) {
        let all = Vec::from_iter(self.running().values().cloned());
        all.iter().for_each(|running| _ = running.requests.try_send(StopReason::Shutdown));
        for mut running in all {
            running.stop(StopReason::Shutdown).await;
        }
    }

    async fn sweep(&self, archive: Arc<Archive>) {
        let crashed = spawn_blocking(move || archive.sweep(SystemTime::now())).await;
        for Recording { conference, id, .. } in crashed.unwrap_or_default() {
            tracing::warn!(target: LOG, conference, recording = id, "a crash has ended a recording");
            self.metrics.count_stopped(StopReason::Crash);
            self.bridge.report_stopped_recording(&conference, &id, StopReason::Crash);
        }
    }

    async fn on_stored<T: Send + 'static>(
        &self,
        conference: &str,
        id: &str,
        call: fn(&Archive, &str, &str) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (conference, id) = (conference.to_owned(), id.to_owned());
        match self.is_on() {
            true => self.on_disk(move |archive| call(archive, &conference, &id)).await,
            false => Err(Error::NoRecording(id)),
        }
    }

    /// Runs `call` on a thread that may block.
    async fn on_disk<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Archive) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let archive = self.archive.clone().ok_or(Error::Off)?;
        let done = tokio::time::timeout(DISK_TIMEOUT, async {
            let place = self.disk_calls.clone().acquire_owned().await;
            spawn_blocking(move || (call(&archive), place).0).await
        });
        done.await.map_err(|_| Error::SlowDisk)?.map_err(std::io::Error::other)?
    }

    fn find_running(&self, conference: &str, id: &str) -> Option<Running> {
        self.running().get(id).filter(|it| it.manifest.borrow().conference == conference).cloned()
    }

    fn running(&self) -> MutexGuard<'_, BTreeMap<String, Running>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
