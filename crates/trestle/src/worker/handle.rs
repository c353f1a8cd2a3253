//! How the HTTP plane starts a worker and talks to it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Instant, SystemTime};

use tokio::sync::{mpsc, oneshot};
use trestle_conference::WallClock;
use trestle_wire::NtpTime;

use super::far::{Inlet, Lines, Outlet};
use super::link::Token;
use super::load::Load;
use super::mail::{Mail, Post};
use super::outbox::{Outbox, Wires};
use super::port::{Port, Sockets};
use super::reports::Reading;
use super::{Notice, Worker};
use crate::config::Config;
use crate::metrics::Metrics;
use crate::socket::{Poller, SendBatch, Waker};

/// Commands that may wait for a worker. Past that, requests wait on the HTTP plane.
const QUEUE: usize = 256;

/// UDP and the longer of the IP headers.
const MAX_HEADERS: usize = 8 + 40;

pub(super) type Command = Box<dyn FnOnce(&mut Worker) + Send>;

/// The worker is no longer running.
#[derive(Debug, thiserror::Error)]
#[error("a media worker has stopped")]
pub(crate) struct Stopped;

pub(crate) struct Handle {
    commands: mpsc::Sender<Command>,
    waker: Waker,
    /// The conferences and legs that were placed on it.
    weight: AtomicUsize,
    overloaded: Arc<AtomicBool>,
    post: Arc<Post>,
}

/// Starts one worker for each set of sockets on the WebRTC port.
pub(crate) fn spawn_all(
    sockets: Vec<Sockets>,
    config: &Config,
    metrics: &Metrics,
    (notices, lines): (&mpsc::UnboundedSender<Notice>, &Lines),
) -> io::Result<Vec<Handle>> {
    let pollers = sockets.iter().map(|_| Poller::new()).collect::<io::Result<Vec<_>>>()?;
    let post = Arc::new(Post::new(pollers.iter().map(Poller::waker).collect()));
    let clock =
        WallClock { instant: Instant::now(), time: NtpTime::from_system(SystemTime::now()) };
    let spawn = |(index, (poller, sockets)): (usize, (Poller, Sockets))| {
        for (place, socket) in sockets.iter().enumerate() {
            socket.iter().try_for_each(|socket| poller.add(socket, Token::Port(place).into()))?;
        }
        let batch = SendBatch::new(if config.gso { config.settings.mtu - MAX_HEADERS } else { 0 });
        if index == 0 && config.gso && !batch.makes_trains() {
            tracing::warn!("this kernel has no UDP segmentation offload; sending packets singly");
        }
        let wires = Wires {
            batch,
            port: Port::new(sockets),
            tcp: <_>::default(),
            mail: Mail::new(post.clone(), index),
            far: Outlet::new(lines.clone()),
            mixer: super::mixers::spawn(Mail::new(post.clone(), index), metrics.for_mixer(index))?,
            tally: metrics.for_worker(index),
        };
        Handle::spawn(Worker {
            poller,
            rooms: <_>::default(),
            timers: <_>::default(),
            outbox: Outbox { links: <_>::default(), wires },
            load: Load::new(Instant::now()),
            reports: [Reading::Watched(None); 2],
            refusals: <_>::default(),
            plain: Vec::new(),
            clock,
            max_leg_ssrcs: config.limits.max_leg_ssrcs,
            notices: notices.clone(),
        })
    };
    pollers.into_iter().zip(sockets).enumerate().map(spawn).collect()
}

impl Handle {
    fn spawn(worker: Worker) -> io::Result<Self> {
        let (index, waker) = (worker.outbox.wires.mail.own, worker.poller.waker());
        let (overloaded, post) =
            (worker.load.overloaded.clone(), worker.outbox.wires.mail.post.clone());
        let (commands, queue) = mpsc::channel(QUEUE);
        std::thread::Builder::new().name(format!("media-{index}")).spawn(move || {
            if let Err(error) = worker.run(queue) {
                tracing::error!(%error, "media worker {index} cannot wait for its sockets");
            }
        })?;
        Ok(Self { commands, waker, weight: AtomicUsize::new(0), overloaded, post })
    }

    /// Runs `command` on the worker's thread, between two turns of media. By the time that it
    /// returns, what it sent has been sent and what it closed is closed.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (reply, answer) = oneshot::channel();
        let command = move |worker: &mut Worker| {
            let result = command(worker);
            worker.settle();
            let _ = reply.send(result);
        };
        self.commands.send(Box::new(command)).await.map_err(|_| Stopped)?;
        self.waker.wake();
        answer.await.map_err(|_| Stopped)
    }

    /// A way in to all the workers, for one trunk.
    pub(crate) fn inlet(&self) -> Inlet {
        Inlet(Mail::new(self.post.clone(), usize::MAX))
    }

    /// Completes if the worker's thread ends.
    pub(crate) async fn stopped(&self) {
        self.commands.closed().await;
    }

    /// Whether it is shedding video.
    pub(crate) fn is_overloaded(&self) -> bool {
        self.overloaded.load(Ordering::Relaxed)
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight.load(Ordering::Relaxed)
    }

    pub(crate) fn add_weight(&self) {
        self.weight.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn remove_weight(&self) {
        self.weight.fetch_sub(1, Ordering::Relaxed);
    }
}
