//! The event streams of a conference's participants.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::{Audience, Event, Published};

struct Listener {
    sender: mpsc::Sender<Arc<Published>>,
    /// One that may not subscribe is told only of itself.
    sees_others: bool,
    was_asked_to_move: bool,
}

/// The streams by leg id. One that is full or closed when it is sent an event is removed.
#[derive(Default)]
pub(crate) struct Listeners(HashMap<String, Listener>);

impl Listeners {
    /// Opens a stream that starts with `first`. This ends the leg's earlier stream.
    pub(crate) fn open(
        &mut self,
        leg: &str,
        sees_others: bool,
        first: Arc<Published>,
        backlog: usize,
    ) -> mpsc::Receiver<Arc<Published>> {
        let (sender, receiver) = mpsc::channel(backlog);
        _ = sender.try_send(first);
        self.0.insert(leg.to_owned(), Listener { sender, sees_others, was_asked_to_move: false });
        receiver
    }

    pub(crate) fn close(&mut self, leg: &str) {
        self.0.remove(leg);
    }

    /// `event` is called once for each listener that gets it.
    pub(crate) fn send(
        &mut self,
        audience: Audience<'_>,
        mut event: impl FnMut() -> Arc<Published>,
    ) {
        match audience {
            Audience::All(subject) => self.0.retain(|leg, listener| {
                (leg != subject && !listener.sees_others)
                    || listener.sender.try_send(event()).is_ok()
            }),
            Audience::Only(leg) => {
                if self.0.get(leg).is_some_and(|own| own.sender.try_send(event()).is_err()) {
                    self.close(leg);
                }
            }
            Audience::Admins => {}
        }
    }

    /// Sends [`Event::Move`] to at most `most` legs that have not had it. Returns to how many.
    pub(crate) fn ask_to_move(
        &mut self,
        conference: &str,
        most: usize,
        can_move: impl Fn(&str) -> bool,
    ) -> usize {
        let ask = |listener: &mut Listener| {
            !std::mem::replace(&mut listener.was_asked_to_move, true)
                && listener.sender.try_send(Event::Move.publish(conference)).is_ok()
        };
        let able = self.0.iter_mut().filter(|(leg, _)| can_move(leg));
        able.filter_map(|(_, listener)| ask(listener).then_some(())).take(most).count()
    }
}
