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

    /// The checksum of each picture in a file. ffmpeg must find no fault in it.
    pub(crate) fn pictures(&self, input: &str) -> Vec<String> {
        let (sums, complaints) = self.run(&format!("ffmpeg -v error -threads 1 {input} -autoscale 0 -fps_mode passthrough -enc_time_base 1:90000 -vf setpts=N*3000 -f framemd5 -"));
        // ffmpeg's H.261 decoder says this of every stream, since the format has no picture types.
        assert!(
            complaints.lines().all(
                |line| line.contains("first frame is no keyframe") || line.contains("repeated")
            ),
            "{input}: {complaints}"
        );
        let lines = String::from_utf8(sums).unwrap();
        lines
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(|line| line.rsplit(' ').next().unwrap().to_owned())
            .collect()
    }

    pub(crate) fn path(&self, file: &str) -> std::path::PathBuf {
        self.0.path().join(file)
    }

    pub(crate) fn read(&self, file: &str) -> Vec<u8> {
        std::fs::read(self.path(file)).unwrap()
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
