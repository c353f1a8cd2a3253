//! Other people's programs, run in a folder that lasts as long as a test.

use std::process::Command;

pub(crate) struct Tools(tempfile::TempDir);

impl Tools {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Runs a shell command, which must succeed. Returns what it printed, and what it complained of.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> (Vec<u8>, String) {
        let output = Command::new("sh").args(["-ec", line]).current_dir(&self.0).output().unwrap();
        let complaints = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{line}: {complaints}");
        (output.stdout, complaints)
    }

    pub(crate) fn read(&self, file: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(file)).unwrap()
    }

    /// The packets of a file that GStreamer's `rtpstreampay` wrote.
    pub(crate) fn read_packets(&self, file: &str) -> Vec<Vec<u8>> {
        let stream = self.read(file);
        let (mut rest, mut packets) = (&stream[..], Vec::new());
        while let Some((len, tail)) = rest.split_first_chunk() {
            let (packet, tail) = tail.split_at(u16::from_be_bytes(*len).into());
            packets.push(packet.to_vec());
            rest = tail;
        }
        packets
    }

    /// Writes packets for `rtpstreamdepay`.
    pub(crate) fn write_packets<'a>(&self, file: &str, packets: impl Iterator<Item = &'a Vec<u8>>) {
        let framed =
            packets.flat_map(|packet| [&(packet.len() as u16).to_be_bytes()[..], packet].concat());
        std::fs::write(self.0.path().join(file), Vec::from_iter(framed)).unwrap();
    }
}
