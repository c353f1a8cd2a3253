//! The digits that a caller dials.

use std::time::Duration;

use tokio::time::Instant;

/// Long enough to find the invitation.
const FIRST_DIGIT: Duration = Duration::from_secs(45);

/// A pause of this length ends an entry, as `#` does.
const NEXT_DIGIT: Duration = Duration::from_secs(6);

/// Whatever the caller does.
const LONGEST_STAY: Duration = Duration::from_secs(120);

const TRIES: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Right,
    /// The caller may try again.
    Wrong,
    Refused,
}

pub(super) struct Entry {
    digits: String,
    tries: u8,
    deadline: Instant,
    must_leave: Instant,
}

impl Entry {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            digits: String::new(),
            tries: 0,
            deadline: now + FIRST_DIGIT,
            must_leave: now + LONGEST_STAY,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.digits.is_empty()
    }

    pub(super) fn deadline(&self) -> Instant {
        self.deadline.min(self.must_leave)
    }

    /// The right digits need no `#`. Wrong ones are said to be so only at their end, which hides the `length`.
    pub(super) fn press(
        &mut self,
        key: char,
        length: usize,
        is_right: impl FnOnce(&str) -> bool,
        now: Instant,
    ) -> Option<Verdict> {
        if !key.is_ascii_digit() {
            return (!self.is_empty()).then(|| self.end(now));
        }
        self.deadline = now + NEXT_DIGIT;
        if self.digits.len() > length {
            return None;
        }
        self.digits.push(key);
        (self.digits.len() == length && is_right(&self.digits)).then_some(Verdict::Right)
    }

    /// At its deadline.
    pub(super) fn expire(&mut self, now: Instant) -> Verdict {
        if self.is_empty() || now >= self.must_leave { Verdict::Refused } else { self.end(now) }
    }

    fn end(&mut self, now: Instant) -> Verdict {
        (self.digits, self.tries, self.deadline) =
            (String::new(), self.tries + 1, now + FIRST_DIGIT);
        if self.tries < TRIES { Verdict::Wrong } else { Verdict::Refused }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Verdict::{Refused, Right, Wrong};

    /// What comes of these keys where the passcode is 0123, and how many guesses they were. `,` is a pause.
    fn dial(keys: &str) -> (Vec<Verdict>, usize) {
        let (mut entry, mut now, mut guesses) = (Entry::new(Instant::now()), Instant::now(), 0);
        let mut press = |key| match key {
            ',' => {
                now = entry.deadline();
                Some(entry.expire(now))
            }
            _ => entry.press(key, 4, |given| (guesses += 1, given == "0123").1, now),
        };
        (keys.chars().filter_map(&mut press).collect(), guesses)
    }

    #[test]
    fn each_entry_is_one_guess_and_a_call_has_three() {
        assert_eq!(dial("#0123"), (vec![Right], 1));
        assert_eq!(dial("90123012301230123#"), (vec![Wrong], 1));
        assert_eq!(dial("01#9999,0123"), (vec![Wrong, Wrong, Right], 2));
        assert_eq!(dial("1111#2222*3333#"), (vec![Wrong, Wrong, Refused], 3));
        assert_eq!(dial(","), (vec![Refused], 0));
    }
}
