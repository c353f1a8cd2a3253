//! Ways to read the fuzzer's bytes.

use arbitrary::{Arbitrary, Result, Unstructured};
use trestle_transport::framing;

/// The input as packets, each after its length as on TCP. What is left over is the last.
pub fn packets(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || match framing::split(rest?) {
        Some((packet, tail)) => {
            rest = Some(tail).filter(|tail| !tail.is_empty());
            Some(packet)
        }
        None => rest.take(),
    })
}

/// A set-up, then steps until the input ends. A `Vec` would end at any even byte.
#[derive(Debug)]
pub struct Script<Setup, Step>(pub Setup, pub Vec<Step>);

impl<'a, Setup: Arbitrary<'a>, Step: Arbitrary<'a>> Arbitrary<'a> for Script<Setup, Step> {
    fn arbitrary(input: &mut Unstructured<'a>) -> Result<Self> {
        let (setup, mut steps) = (input.arbitrary()?, Vec::new());
        while !input.is_empty() {
            steps.push(input.arbitrary()?);
        }
        Ok(Self(setup, steps))
    }
}

/// Up to `MAX` bytes.
#[derive(Debug, Clone)]
pub struct Bytes<const MAX: usize>(pub Vec<u8>);

impl<'a, const MAX: usize> Arbitrary<'a> for Bytes<MAX> {
    fn arbitrary(input: &mut Unstructured<'a>) -> Result<Self> {
        let len = input.int_in_range(0..=MAX)?.min(input.len());
        Ok(Self(input.bytes(len)?.to_vec()))
    }
}

/// Mostly nothing, so that a script gets somewhere before it goes wrong.
#[derive(Debug, Clone, Copy)]
pub struct Rare<T>(pub Option<T>);

impl<'a, T: Arbitrary<'a>> Arbitrary<'a> for Rare<T> {
    fn arbitrary(input: &mut Unstructured<'a>) -> Result<Self> {
        let happens = input.arbitrary::<u8>()? >= 224;
        Ok(Self(happens.then(|| input.arbitrary()).transpose()?))
    }
}

/// A number that is as likely to be small as huge.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct Magnitude(u8, u8);

impl Magnitude {
    pub fn get(self) -> u64 {
        u64::from_be_bytes([self.0; 8]) >> (self.1 % 64)
    }
}

/// What happens to a datagram on its way.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub enum Damage {
    Cut(u8),
    Flip { at: u8, bits: u8 },
    FlipFromEnd { at: u8, bits: u8 },
    Grow { by: u8, byte: u8 },
}

impl Rare<Damage> {
    pub fn apply(self, mut datagram: Vec<u8>) -> Vec<u8> {
        let len = datagram.len();
        match self.0.filter(|_| len > 0) {
            Some(Damage::Cut(to)) => datagram.truncate(to.into()),
            Some(Damage::Flip { at, bits }) => datagram[usize::from(at) % len] ^= bits,
            Some(Damage::FlipFromEnd { at, bits }) => {
                datagram[len - 1 - usize::from(at) % len] ^= bits
            }
            Some(Damage::Grow { by, byte }) => datagram.resize(len + usize::from(by), byte),
            None => {}
        }
        datagram
    }
}

/// One of `items`, unless there are none.
pub fn pick<T>(items: &[T], choice: u8) -> Option<&T> {
    items.get(usize::from(choice).checked_rem(items.len())?)
}
