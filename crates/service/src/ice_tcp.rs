//! Accepts ICE-TCP connections, and hands each to the worker that its first STUN check names.

use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use trestle_engine::{Engine, worker_of_check};

use crate::shares::{GivesUp, Shares, network_of};

/// Connections that have yet to send their first check, and the time that they have for it.
const MAX_UNCLAIMED: usize = 1024;
const FIRST_CHECK_WITHIN: Duration = Duration::from_secs(5);

/// Longer than any real check.
const MAX_CHECK: u16 = 1500;

/// The kernel's send queue is kept short, since all that waits in it is delay.
const UNSENT_BYTES: u32 = 32 << 10;

pub(crate) async fn accept(listener: TcpListener, engine: Arc<Engine>) {
    let unclaimed = Shares::new(MAX_UNCLAIMED, GivesUp::Oldest);
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Mostly for lack of descriptors, which takes a while to pass.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Some((share, eviction)) = unclaimed.claim(vec![network_of(peer.ip())], 1) else {
            continue;
        };
        let engine = engine.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = tokio::time::timeout(FIRST_CHECK_WITHIN, hand_over(stream, &engine)) => {}
                _ = eviction => {}
            }
            drop(share);
        });
    }
}

async fn hand_over(mut stream: TcpStream, engine: &Engine) -> Option<()> {
    let len = stream.read_u16().await.ok().filter(|len| *len <= MAX_CHECK)?;
    let mut check = vec![0; len.into()];
    stream.read_exact(&mut check).await.ok()?;
    let worker = worker_of_check(&check).filter(|worker| *worker < engine.workers())?;
    stream.set_nodelay(true).ok()?;
    SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES).ok()?;
    let stream = stream.into_std().ok()?;
    engine.call(worker, move |worker| worker.adopt(stream, &check)).await.ok()
}
