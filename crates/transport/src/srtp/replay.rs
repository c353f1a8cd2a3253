//! The replay list of one stream (RFC 3711 section 3.3.2).

/// A resend without RTX comes under its old number, up to a second's worth of packets late.
pub(super) const SIZE: u64 = 1024;

pub(super) struct Window {
    highest: u64,
    /// A ring of bits, by index.
    seen: [u64; SIZE as usize / 64],
}

fn bit(index: u64) -> (usize, u64) {
    ((index % SIZE / 64) as usize, 1 << (index % 64))
}

/// The index with these low bits that is nearest to `known` (appendix A).
pub(super) fn nearest(known: u64, sequence_number: u16) -> u64 {
    let step = sequence_number.wrapping_sub(known as u16) as i16;
    known.checked_add_signed(step.into()).unwrap_or(sequence_number.into())
}

impl Window {
    pub(super) fn starting_at(index: u64) -> Self {
        let mut window = Self { highest: index, seen: Default::default() };
        window.accept(index);
        window
    }

    pub(super) fn nearest(&self, sequence_number: u16) -> u64 {
        nearest(self.highest, sequence_number)
    }

    pub(super) fn is_fresh(&self, index: u64) -> bool {
        let (word, mask) = bit(index);
        index > self.highest || (self.highest - index < SIZE && self.seen[word] & mask == 0)
    }

    pub(super) fn accept(&mut self, index: u64) {
        for (word, mask) in (self.highest + 1..index).take(SIZE as usize).map(bit) {
            self.seen[word] &= !mask;
        }
        let (word, mask) = bit(index);
        self.seen[word] |= mask;
        self.highest = self.highest.max(index);
    }
}
