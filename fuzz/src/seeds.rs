//! The inputs that a target starts from. It writes them itself, before libFuzzer reads its corpus.

use std::fs;
use std::path::Path;

use trestle_endpoint::capture;
use trestle_transport::framing;

/// Writes seeds to the directory that `FUZZ_SEEDS` names, if it is set.
pub fn plant(seeds: impl IntoIterator<Item = Vec<u8>>) {
    let Some(directory) = std::env::var_os("FUZZ_SEEDS") else { return };
    for (index, seed) in seeds.into_iter().enumerate() {
        fs::write(Path::new(&directory).join(format!("seed-{index}")), seed).unwrap();
    }
}

/// The files of `tests/data` whose names end so.
pub fn files(ending: &str) -> Vec<Vec<u8>> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data")).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.to_string_lossy().ends_with(ending));
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}

/// The datagrams of all captures.
pub fn captured() -> Vec<Vec<u8>> {
    let datagrams = files(".pcap").into_iter().flat_map(|file| capture::read(&file).unwrap());
    datagrams.map(|datagram| datagram.bytes).collect()
}

/// An input that [`crate::input::packets`] reads as these.
pub fn framed(packets: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut input = Vec::new();
    for packet in packets {
        framing::append(&mut input, |out| out.extend_from_slice(packet.as_ref()));
    }
    input
}

/// For a target that reads any bytes as a script.
pub fn noise(max_len: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(0);
    (1..=200).map(move |step| (0..max_len * step / 200).map(|_| rng.u8(..)).collect())
}
