//! One worker's thread and command queue.

use std::io;
use std::sync::{Arc, mpsc};

use async_lock::Semaphore;
use futures_channel::oneshot;

use crate::load::shedding::Overload;
use crate::log;
use crate::socket::Waker;
use crate::worker::{Command, Worker};

/// Commands that may wait for a worker. Past that, callers wait for a place in the queue.
const QUEUE: usize = 256;

/// The worker is no longer running.
#[derive(Debug, thiserror::Error)]
#[error("a media worker has stopped")]
#[non_exhaustive]
pub struct Stopped;

pub(super) struct WorkerHandle {
    commands: mpsc::Sender<Command>,
    /// Bounds `commands` without blocking the caller's thread.
    queue_places: Arc<Semaphore>,
    waker: Waker,
    overload: Overload,
    /// Its one permit is held by the thread until that returns or panics.
    running: Arc<Semaphore>,
}

impl WorkerHandle {
    pub(super) fn spawn(
        index: usize,
        worker: Worker,
        waker: Waker,
        overload: Overload,
    ) -> io::Result<Self> {
        let ((commands, queue), running) = (mpsc::channel(), Arc::new(Semaphore::new(1)));
        let permit = running.try_acquire_arc();
        std::thread::Builder::new().name(format!("media-{index}")).spawn(move || {
            let _held = permit;
            if let Err(error) = worker.run(&queue) {
                tracing::error!(
                    target: log::THREADS,
                    %error,
                    "media worker {index} cannot wait for its sockets"
                );
            }
        })?;
        let queue_places = Arc::new(Semaphore::new(QUEUE));
        Ok(Self { commands, queue_places, waker, overload, running })
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let place = self.queue_places.acquire_arc().await;
        let (reply, answer) = oneshot::channel();
        let command = move |worker: &mut Worker| {
            drop(place);
            let result = command(worker);
            worker.flush();
            _ = reply.send(result);
        };
        self.commands.send(Box::new(command)).map_err(|_| Stopped)?;
        self.waker.wake();
        answer.await.map_err(|_| Stopped)
    }

    pub(super) async fn stopped(&self) {
        self.running.acquire().await;
    }

    pub(super) fn overload(&self) -> &Overload {
        &self.overload
    }
}
