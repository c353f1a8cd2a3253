//! What passes between a leg and whoever carries its SIP call.

use tokio::sync::mpsc;
use trestle_conference::view::SipView;

/// A caller who presses keys faster than they are read loses some.
const BACKLOG: usize = 64;

/// What a leg's call is to act on. The stream of them ends when the leg does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    /// The caller has pressed this key.
    Key(char),
    /// The caller is to be asked for a key frame.
    KeyFrame,
    /// The caller is to be made a new offer.
    Reoffer,
    /// Whether somebody else's slides are in its slot for them.
    Slides(bool),
}

/// A leg's end of its call.
pub(crate) struct CallLink {
    view: SipView,
    /// `None` while a restored call has not been taken up.
    signals: Option<mpsc::Sender<Signal>>,
}

impl CallLink {
    pub(crate) fn new(view: SipView) -> Self {
        Self { view, signals: None }
    }

    pub(crate) fn view(&self) -> &SipView {
        &self.view
    }

    pub(crate) fn open(&mut self) -> mpsc::Receiver<Signal> {
        let (sender, receiver) = mpsc::channel(BACKLOG);
        self.signals = Some(sender);
        receiver
    }

    pub(crate) fn send(&self, signal: Signal) {
        self.signals.iter().for_each(|signals| _ = signals.try_send(signal));
    }
}
