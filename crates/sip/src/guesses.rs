//! Limits how fast a passcode can be guessed.

use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;
use trestle_conference::Passcode;
use trestle_service::shares::network_of;

use crate::budget::Budgets;

/// A PBX is one address for many people, some of whom mistype.
const BY_ADDRESS: (u32, Duration) = (10, Duration::from_secs(30));

/// Ten addresses cannot lock the others out. Finding eight digits at this rate takes years.
const BY_CONFERENCE: (u32, Duration) = (200, Duration::from_secs(3));

pub(crate) struct Guesses(Mutex<Spent>);

struct Spent {
    by_address: Budgets<(String, IpAddr)>,
    by_conference: Budgets<String>,
}

impl Default for Guesses {
    fn default() -> Self {
        let by_address = Budgets::new(BY_ADDRESS.0, BY_ADDRESS.1);
        Self(Mutex::new(Spent {
            by_address,
            by_conference: Budgets::new(BY_CONFERENCE.0, BY_CONFERENCE.1),
        }))
    }
}

impl Guesses {
    /// Whether a caller from `host` is let in. Over the limit the right passcode fails too, or the limit
    /// would hide nothing.
    pub(crate) fn check(
        &self,
        conference: &str,
        host: IpAddr,
        passcode: Passcode,
        given: &str,
    ) -> bool {
        let Spent { by_address, by_conference } =
            &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (holder, now) = ((conference.to_owned(), network_of(host)), Instant::now());
        if !by_address.has_turn(&holder, now) || !by_conference.has_turn(&holder.0, now) {
            return false;
        }
        let is_right = passcode.matches(given);
        if !is_right {
            by_conference.spend(holder.0.clone(), now);
            by_address.spend(holder, now);
        }
        is_right
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_guesser_is_shut_out_for_a_while_and_nobody_else_is() {
        let (guesses, passcode) = (Guesses::default(), "0123".parse().unwrap());
        let check = |conference, host: u8, given| {
            guesses.check(conference, [192, 0, 2, host].into(), passcode, given)
        };
        assert!(
            (0..100).all(|_| check("a", 1, "0123")) && (0..1000).all(|_| !check("a", 1, "123"))
        );
        assert_eq!(
            [check("a", 1, "0123"), check("a", 2, "0123"), check("b", 1, "0123")],
            [false, true, true]
        );
        tokio::time::advance(BY_ADDRESS.1).await;
        assert!(check("a", 1, "0123"));

        assert!((2..=201).all(|host| !check("a", host, "1")) && !check("a", 250, "0123"));
        tokio::time::advance(BY_CONFERENCE.1).await;
        assert!(check("a", 250, "0123"));
    }
}
