//! Limits the changes that everyone is told of, so that no participant or token can fill the backlog of
//! every listener, and the webhook's.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::error::Error;

/// How far a burst may run ahead of those rates.
const BURST: Duration = Duration::from_secs(10);

/// For each leg and token, when its changes so far would have been made at the allowed rate.
pub(super) struct ChangeLimits {
    /// The average time between the changes of one leg, and between those of all the legs of one token.
    leg_interval: Duration,
    token_interval: Duration,
    legs: HashMap<String, Instant>,
    tokens: HashMap<String, Instant>,
}

impl ChangeLimits {
    /// For mutes, hands and offers.
    pub(super) fn of_changes() -> Self {
        Self::new(Duration::from_millis(200), Duration::from_millis(10))
    }

    /// Nobody reads faster than this.
    pub(super) fn of_chat() -> Self {
        Self::new(Duration::from_secs(1), Duration::from_millis(100))
    }

    /// Over all who chat in a conference. Each message costs a write to everyone.
    pub(super) fn of_all_chat() -> Self {
        Self::new(Duration::ZERO, Duration::from_millis(20))
    }

    fn new(leg_interval: Duration, token_interval: Duration) -> Self {
        Self { leg_interval, token_interval, legs: HashMap::new(), tokens: HashMap::new() }
    }

    pub(super) fn count(
        &mut self,
        leg: Option<&str>,
        token: &str,
        now: Instant,
    ) -> Result<(), Error> {
        let of_leg =
            leg.map(|leg| (self.legs.entry(leg.to_owned()).or_insert(now), self.leg_interval));
        let of_token = (self.tokens.entry(token.to_owned()).or_insert(now), self.token_interval);
        let both = Vec::from_iter(of_leg.into_iter().chain([of_token]));
        if both.iter().any(|(until, _)| **until > now + BURST) {
            return Err(Error::TooOften);
        }
        both.into_iter().for_each(|(until, interval)| *until = now.max(*until) + interval);
        Ok(())
    }

    pub(super) fn forget_idle(&mut self, now: Instant) {
        self.legs.retain(|_, until| *until > now);
        self.tokens.retain(|_, until| *until > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_legs_gain_a_token_only_so_much_and_cost_another_token_nothing() {
        let (mut limits, now) = (ChangeLimits::of_changes(), Instant::now());
        let mut allowed = |legs: usize, token| {
            let each = (0..legs * 100).map(|n| format!("{token}{}", n % legs));
            each.filter(|leg| limits.count(Some(leg), token, now).is_ok()).count()
        };
        assert_eq!([allowed(500, "flood"), allowed(1, "other")], [1001, 51]);
        limits.forget_idle(now + 2 * BURST);
        assert!(limits.legs.is_empty() && limits.tokens.is_empty());
    }
}
