//! Starts the workers, and lets other threads talk to them.

mod handle;

use std::io;
use std::time::{Instant, SystemTime};

use futures_channel::mpsc::{self, UnboundedReceiver};
use trestle_conference::{Address, Conference, Io, LegKey, WallClock};
use trestle_wire::NtpTime;

pub use handle::Stopped;

use crate::egress::Egress;
use crate::keys::{LegRef, ShardKey};
use crate::legs::Handshake;
use crate::load::Load;
use crate::log;
use crate::mailbox::Mailboxes;
use crate::metrics::{EngineMetrics, Registry};
use crate::mixer::MixerHandle;
use crate::socket::{Poller, SendBatch};
use crate::tap::TapQueue;
use crate::trunk::TrunkHub;
use crate::webrtc_port::{Demux, PairOwners, WebRtcPort};
use crate::worker::{Common, Inputs, Notice, Worker};
use handle::WorkerHandle;

/// UDP and the longer of the IP headers.
const MAX_HEADERS: usize = 8 + 40;

/// How the workers are set up.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct EngineConfig {
    /// The largest IP packet that the network carries whole.
    pub mtu: usize,
    /// Whether to use UDP segmentation offload.
    pub gso: bool,
    /// The most SSRCs that a leg may use under one SRTP key.
    pub max_leg_ssrcs: usize,
    /// The bytes in which streams are kept since their last key frames, for new viewers.
    pub prefetch_memory: usize,
}

impl Default for EngineConfig {
    fn default() -> Self {
        Self {
            mtu: 1500,
            gso: true,
            max_leg_ssrcs: trestle_transport::srtp::MAX_STREAMS,
            prefetch_memory: 0,
        }
    }
}

/// The notices of all workers. Those of one worker come in order.
#[non_exhaustive]
pub struct Notices(UnboundedReceiver<Notice>);

impl Notices {
    /// `None` once all workers have stopped.
    pub async fn next(&mut self) -> Option<Notice> {
        self.0.recv().await.ok()
    }
}

/// The media workers, which are numbered from 0. They stop when this is dropped.
#[non_exhaustive]
pub struct Engine {
    workers: Vec<WorkerHandle>,
    trunks: TrunkHub,
    metrics: EngineMetrics,
    clock: WallClock,
}

impl Engine {
    /// Starts as many workers as `port` was bound for, each with a mixer thread.
    pub fn start(
        port: WebRtcPort,
        config: EngineConfig,
        registry: &Registry,
    ) -> io::Result<(Self, Notices)> {
        let (sockets, metrics) = (port.into_sockets(), EngineMetrics::new(registry));
        let pollers = sockets.iter().map(|_| Poller::new()).collect::<io::Result<Vec<_>>>()?;
        let mailboxes = Mailboxes::new(pollers.iter().map(Poller::waker).collect());
        let (trunks, owners) = (TrunkHub::new(mailboxes.clone()), PairOwners::default());
        let (notices, receiver) = mpsc::unbounded();
        let clock =
            WallClock { instant: Instant::now(), time: NtpTime::from_system(SystemTime::now()) };
        let prefetch = trestle_conference::PrefetchBudget::new(config.prefetch_memory);
        let common = Common { clock, max_leg_ssrcs: config.max_leg_ssrcs, prefetch, notices };

        let mut workers = Vec::new();
        for (index, (poller, sockets)) in pollers.into_iter().zip(sockets).enumerate() {
            sockets.register(&poller)?;
            let egress = Egress::new(
                send_batch(config, index),
                sockets.for_sending(),
                mailboxes.sender(),
                trunks.sender(),
                metrics.for_worker(index),
            );
            let mixer = MixerHandle::spawn(index, mailboxes.sender(), metrics.for_mixer(index))?;
            let load = Load::new(Instant::now());
            let (waker, overload) = (poller.waker(), load.overload());
            let (demux, mail) = (Demux::new(index, owners.clone()), mailboxes.receiver(index));
            let inputs = Inputs { poller, sockets, demux, mail };
            let worker = Worker::new(index, common.clone(), inputs, egress, mixer, load);
            workers.push(WorkerHandle::spawn(index, worker, waker, overload)?);
        }
        Ok((Self { workers, trunks, metrics, clock }, Notices(receiver)))
    }

    /// Runs `command` on a worker's thread, between two turns of media. By the time that this
    /// returns, what the command sent has been sent and what it closed is closed.
    pub async fn call<T: Send + 'static>(
        &self,
        worker: usize,
        command: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.workers[worker].call(command).await
    }

    /// Runs [`Worker::with_shard`] on the shard's worker.
    pub async fn with_shard<T: Send + 'static>(
        &self,
        shard: Address,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T + Send + 'static,
    ) -> Result<Option<T>, Stopped> {
        self.call(shard.worker, move |worker| worker.with_shard(shard, call)).await
    }

    /// Runs [`Worker::with_leg`] on the leg's worker.
    pub async fn with_leg<T: Send + 'static>(
        &self,
        leg: LegRef,
        call: impl FnOnce(&mut Conference, LegKey, &mut Io<'_>) -> T + Send + 'static,
    ) -> Result<Option<T>, Stopped> {
        self.call(leg.worker(), move |worker| worker.with_leg(leg, call)).await
    }

    /// Completes if the worker's thread ends.
    pub async fn stopped(&self, worker: usize) {
        self.workers[worker].stopped().await;
    }

    /// How many workers there are.
    pub fn workers(&self) -> usize {
        self.workers.len()
    }

    /// Whether a worker is shedding video.
    pub fn is_overloaded(&self, worker: usize) -> bool {
        self.workers[worker].overload().is_shedding()
    }

    /// Whether a worker has no time for another leg of the conference that has this `shard` on it, or none.
    pub fn refuses(&self, worker: usize, shard: Option<Address>) -> bool {
        self.workers[worker].overload().refuses(shard.map(ShardKey::of))
    }

    /// The share of the last second that the workers were busy, on average.
    pub fn load(&self) -> f64 {
        let total: f64 = (0..self.workers()).map(|worker| self.metrics.load(worker)).sum();
        total / self.workers() as f64
    }

    /// Counts one more WebRTC leg as yet to connect.
    pub fn begin_handshake(&self) -> Handshake {
        Handshake::begin(self.metrics.handshakes())
    }

    /// A queue for taps, which holds at most so many bytes.
    pub fn tap_queue(&self, max_bytes: usize) -> TapQueue {
        TapQueue::new(max_bytes, self.clock)
    }

    /// Where the trunks to other nodes attach.
    pub fn trunks(&self) -> TrunkHub {
        self.trunks.clone()
    }
}

fn send_batch(config: EngineConfig, worker: usize) -> SendBatch {
    let batch = SendBatch::new(if config.gso { config.mtu - MAX_HEADERS } else { 0 });
    if worker == 0 && config.gso && !batch.makes_trains() {
        tracing::warn!(
            target: log::THREADS,
            "this kernel has no UDP segmentation offload; sending packets singly"
        );
    }
    batch
}
