//! Which incoming sequence numbers went out under which outgoing ones.
//!
//! The mapping changes only where packets are closed up, so it is kept as runs. A route that takes
//! everything has one run for as long as it lasts.

use std::collections::VecDeque;

/// One packet's place in both numberings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Position {
    /// In the incoming stream.
    pub(super) number: u64,
    /// In the outgoing one.
    pub(super) index: u64,
    /// Added to the stream's picture id here.
    pub(super) picture_offset: u16,
    /// It goes in RED, so that parity can protect it.
    pub(super) in_red: bool,
}

impl Position {
    fn plus(self, steps: u64) -> Self {
        Self { number: self.number + steps, index: self.index + steps, ..self }
    }
}

#[derive(Debug, Clone, Copy)]
struct Run {
    first: Position,
    len: u64,
}

#[derive(Debug)]
pub(super) struct History {
    earlier: VecDeque<Run>,
    /// Kept apart, so that forwarding a packet touches no other memory.
    newest: Run,
}

impl History {
    pub(super) fn starting_at(first: Position) -> Self {
        // As many runs as a thinned stream of 30 frames a second leaves within the cache's reach.
        Self { earlier: VecDeque::with_capacity(64), newest: Run { first, len: 0 } }
    }

    pub(super) fn next_index(&self) -> u64 {
        self.newest.first.index + self.newest.len
    }

    /// Gives `number` the next index. Numbers below `oldest` are of no more use.
    #[inline]
    pub(super) fn push(
        &mut self,
        number: u64,
        picture_offset: u16,
        in_red: bool,
        oldest: u64,
    ) -> Position {
        let position = Position { number, index: self.next_index(), picture_offset, in_red };
        if self.newest.first.plus(self.newest.len) != position {
            self.begin_run(position, oldest);
        }
        self.newest.len += 1;
        position
    }

    /// Takes the next index for a packet that is not the sender's.
    pub(super) fn skip(&mut self, oldest: u64) -> u64 {
        let next = self.newest.first.plus(self.newest.len);
        self.begin_run(Position { index: next.index + 1, ..next }, oldest);
        next.index
    }

    fn begin_run(&mut self, first: Position, oldest: u64) {
        while self.earlier.front().is_some_and(|run| run.first.number + run.len <= oldest) {
            self.earlier.pop_front();
        }
        let run = std::mem::replace(&mut self.newest, Run { first, len: 0 });
        if run.len > 0 {
            self.earlier.push_back(run);
        }
    }

    pub(super) fn forget(&mut self) {
        self.earlier.clear();
        self.newest = Run { first: self.newest.first.plus(self.newest.len), len: 0 };
    }

    pub(super) fn by_number(&self, number: u64) -> Option<Position> {
        self.find(number, |position| position.number)
    }

    /// The latest position whose index has these low 16 bits.
    pub(super) fn by_sequence_number(&self, sequence_number: u16) -> Option<Position> {
        self.find(self.index_of(sequence_number)?, |position| position.index)
    }

    fn index_of(&self, sequence_number: u16) -> Option<u64> {
        let last = self.next_index().checked_sub(1)?;
        last.checked_sub((last as u16).wrapping_sub(sequence_number).into())
    }

    /// Whether it lately went to a packet that was not the sender's.
    pub(super) fn was_skipped(&self, sequence_number: u16) -> bool {
        let oldest = self.earlier.front().unwrap_or(&self.newest).first.index;
        self.index_of(sequence_number).is_some_and(|index| index >= oldest)
            && self.by_sequence_number(sequence_number).is_none()
    }

    fn find(&self, wanted: u64, key: impl Fn(&Position) -> u64) -> Option<Position> {
        let run = if wanted >= key(&self.newest.first) {
            &self.newest
        } else {
            let after = self.earlier.partition_point(|run| key(&run.first) <= wanted);
            self.earlier.get(after.checked_sub(1)?)?
        };
        let steps = wanted - key(&run.first);
        (steps < run.len).then(|| run.first.plus(steps))
    }

    /// Every position down to number `oldest`, newest first.
    pub(super) fn recent(&self, oldest: u64) -> impl Iterator<Item = Position> {
        let runs = std::iter::once(&self.newest).chain(self.earlier.iter().rev());
        runs.flat_map(|run| (0..run.len).rev().map(|steps| run.first.plus(steps)))
            .take_while(move |position| position.number >= oldest)
    }
}
