//! The event streams of a conference's participants.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::{Event, Presence, Published, Recipients};

/// Whom a participant is told of, besides itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sight {
    /// Everyone who is not in the audience.
    Listed,
    Senders,
    Nobody,
}

impl Sight {
    const ALL: [Self; 3] = [Self::Listed, Self::Senders, Self::Nobody];

    pub(crate) fn sees(self, presence: Presence) -> bool {
        match self {
            Self::Listed => presence != Presence::Audience,
            Self::Senders => presence == Presence::Sender,
            Self::Nobody => false,
        }
    }
}

struct Listener {
    sender: mpsc::Sender<Arc<Published>>,
    was_asked_to_move: bool,
}

/// The streams by leg id. One that is full or closed when it is sent an event is removed.
#[derive(Default)]
pub(crate) struct Listeners {
    /// Indexed by [`Sight`], so that an event costs nothing for those who do not get it.
    by_sight: [HashMap<String, Listener>; 3],
    /// The size of the audience that was last told.
    audience: usize,
}

impl Listeners {
    /// Opens a stream that starts with `first`. This ends the leg's earlier stream.
    pub(crate) fn open(
        &mut self,
        leg: &str,
        sight: Sight,
        first: Arc<Published>,
        backlog: usize,
    ) -> mpsc::Receiver<Arc<Published>> {
        let (sender, receiver) = mpsc::channel(backlog);
        _ = sender.try_send(first);
        let listener = Listener { sender, was_asked_to_move: false };
        self.by_sight[sight as usize].insert(leg.to_owned(), listener);
        receiver
    }

    pub(crate) fn close(&mut self, leg: &str) {
        self.by_sight.iter_mut().for_each(|group| _ = group.remove(leg));
    }

    /// `event` is called once, if any listener gets it.
    pub(crate) fn send(
        &mut self,
        recipients: Recipients<'_>,
        mut event: impl FnMut() -> Arc<Published>,
    ) {
        let (subject, presence) = match recipients {
            Recipients::None => return,
            Recipients::Only(leg) => (leg, Presence::Audience),
            Recipients::About(leg, presence) => (leg, presence),
        };
        let mut encoded = None;
        let mut offer = |listener: &Listener| {
            let event = encoded.get_or_insert_with(|| event().for_participants());
            listener.sender.try_send(event.clone()).is_ok()
        };
        for (sight, group) in Sight::ALL.into_iter().zip(&mut self.by_sight) {
            if sight.sees(presence) {
                group.retain(|_, listener| offer(listener));
            } else if group.get(subject).is_some_and(|own| !offer(own)) {
                group.remove(subject);
            }
        }
    }

    /// To the audience too, and to those who only send.
    pub(crate) fn send_to_everyone(&mut self, event: &Arc<Published>) {
        for group in &mut self.by_sight {
            group.retain(|_, listener| listener.sender.try_send(event.clone()).is_ok());
        }
    }

    /// Tells those who are not in the audience its size, if that has changed.
    pub(crate) fn tell_audience(&mut self, conference: &str, count: usize) {
        if std::mem::replace(&mut self.audience, count) != count {
            let event = Event::Audience { count }.publish(conference);
            let listed = &mut self.by_sight[Sight::Listed as usize];
            listed.retain(|_, listener| listener.sender.try_send(event.clone()).is_ok());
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
        let able = self.by_sight.iter_mut().flatten().filter(|(leg, _)| can_move(leg));
        able.filter_map(|(_, listener)| ask(listener).then_some(())).take(most).count()
    }
}
