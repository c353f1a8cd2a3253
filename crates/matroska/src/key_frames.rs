//! When to ask for a key frame.

/// Seconds between key frames. A seek decodes up to this much, and every viewer pays for each.
const SEEK_INTERVAL: f64 = 15.0;

/// Seconds between requests. They double while the sender does not answer.
const MIN_GAP: f64 = 1.0;
const MAX_DOUBLINGS: u32 = 4;

/// After so many requests in vain, a recovery point does for a key frame.
const PATIENCE: u32 = 2;

#[derive(Debug, Default)]
pub(crate) struct KeyFrames {
    last_key_frame: f64,
    last_packet: Option<f64>,
    last_request: Option<f64>,
    unanswered: u32,
}

impl KeyFrames {
    pub(crate) fn packet(&mut self, arrived: f64) {
        self.last_packet = Some(arrived);
    }

    pub(crate) fn key_frame(&mut self, arrived: f64) {
        (self.last_key_frame, self.unanswered) = (arrived, 0);
    }

    pub(crate) fn go_unanswered(&self) -> bool {
        self.unanswered >= PATIENCE
    }

    /// Whether to ask now. A camera that is off is not asked.
    pub(crate) fn request(&mut self, needed: bool, now: f64) -> bool {
        let Some(last_packet) = self.last_packet else { return false };
        let wanted = needed || last_packet - self.last_key_frame >= SEEK_INTERVAL;
        let gap = MIN_GAP * f64::from(1 << self.unanswered.saturating_sub(1).min(MAX_DOUBLINGS));
        let asks = wanted
            && now - last_packet < SEEK_INTERVAL
            && self.last_request.is_none_or(|last| now - last >= gap);
        if asks {
            (self.last_request, self.unanswered) = (Some(now), self.unanswered.saturating_add(1));
        }
        asks
    }
}
