//! Waits for sockets to become readable.
//!
//! It is level-triggered, so that each socket gets one batch a turn and a flooded one cannot starve
//! the rest, and it takes timeouts finer than a millisecond, which the hold on a frame needs.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use super::{Zeroed, check};

/// Sockets served in one turn. The kernel takes the others first in the next.
pub(crate) const EVENTS: usize = 256;

const WAKER_TOKEN: u64 = u64::MAX;

/// An epoll instance.
pub struct Poller {
    epoll: OwnedFd,
    waker: Waker,
    events: Box<[libc::epoll_event; EVENTS]>,
    /// How many of them the last wait filled in.
    count: usize,
    /// `epoll_pwait2` is there; it came with Linux 5.11.
    precise: bool,
}

/// Ends a [`Poller::wait`] from another thread.
#[derive(Clone)]
pub struct Waker(Arc<File>);

impl Waker {
    /// Wakes the poller, now or at its next wait.
    pub fn wake(&self) {
        // It fails only when the counter is full, and then the poller is awake anyway.
        let _ = (&*self.0).write(&1u64.to_ne_bytes());
    }
}

impl Poller {
    /// A poller with no sockets.
    pub fn new() -> io::Result<Self> {
        // SAFETY: a successful call returns a new descriptor that nothing else owns.
        let own = |fd: libc::c_int| check(fd).map(|_| unsafe { OwnedFd::from_raw_fd(fd) });
        // SAFETY: the call takes no pointer.
        let epoll = own(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
        // SAFETY: the call takes no pointer.
        let event = own(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        let events = Box::new([libc::epoll_event::zeroed(); EVENTS]);
        let poller =
            Self { epoll, waker: Waker(Arc::new(event.into())), events, count: 0, precise: true };
        poller.add(&*poller.waker.0, WAKER_TOKEN)?;
        Ok(poller)
    }

    /// A handle for other threads.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Reports `token` whenever `socket` is readable, until the socket is closed.
    pub fn add(&self, socket: &impl AsFd, token: u64) -> io::Result<()> {
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: token };
        let (epoll, fd) = (self.epoll.as_raw_fd(), socket.as_fd().as_raw_fd());
        // SAFETY: both descriptors are open, and the kernel copies the event.
        check(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, fd, &raw mut event) }).map(drop)
    }

    /// Stops reporting `socket`.
    pub fn remove(&self, socket: &impl AsFd) -> io::Result<()> {
        let (epoll, fd) = (self.epoll.as_raw_fd(), socket.as_fd().as_raw_fd());
        // SAFETY: both descriptors are open, and this operation takes no event.
        check(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_DEL, fd, std::ptr::null_mut()) })
            .map(drop)
    }

    /// Waits for at most `timeout`, and replaces `ready` with the tokens of the readable sockets.
    /// Returns whether the poller was woken.
    pub fn wait(&mut self, timeout: Duration, ready: &mut Vec<u64>) -> io::Result<bool> {
        let count = match self.wait_for_events(timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            other => other?,
        };
        self.count = count;
        ready.clear();
        ready.extend(
            self.events[..count].iter().map(|event| event.u64).filter(|t| *t != WAKER_TOKEN),
        );
        let woken = ready.len() < count;
        if woken {
            let _ = (&*self.waker.0).read(&mut [0; 8]);
        }
        Ok(woken)
    }

    /// The tokens of the last wait whose sockets have errors to be read.
    pub(crate) fn failed(&self) -> impl Iterator<Item = u64> {
        let has_error = |event: &&libc::epoll_event| event.events & libc::EPOLLERR as u32 != 0;
        self.events[..self.count].iter().filter(has_error).map(|event| event.u64)
    }

    fn wait_for_events(&mut self, timeout: Duration) -> io::Result<usize> {
        let (epoll, events) = (self.epoll.as_raw_fd(), self.events.as_mut_ptr());
        if self.precise {
            // The kernel's own timespec, which is 64 bits wide everywhere.
            let timeout = [timeout.as_secs() as i64, timeout.subsec_nanos().into()];
            let no_signal_mask = std::ptr::null::<libc::sigset_t>();
            // SAFETY: `events` has room for `EVENTS`, and `timeout` outlives the call.
            let count = unsafe {
                libc::syscall(
                    libc::SYS_epoll_pwait2,
                    epoll,
                    events,
                    EVENTS,
                    &raw const timeout,
                    no_signal_mask,
                    0usize,
                )
            };
            match check(count) {
                // Container runtimes answer EPERM for calls that they do not know.
                Err(e) if matches!(e.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => {
                    self.precise = false
                }
                result => return result,
            }
        }
        let millis = timeout.as_micros().div_ceil(1000).try_into().unwrap_or(libc::c_int::MAX);
        // SAFETY: `events` has room for `EVENTS`.
        check(unsafe { libc::epoll_wait(epoll, events, EVENTS as libc::c_int, millis) })
    }
}
