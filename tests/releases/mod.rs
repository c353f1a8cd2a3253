//! Every name that a release has published is still there.
//!
//! Each file in `tests/data/releases` lists the names of one release, one on a line, as they were
//! read from its binary by `scripts/record-release`. The test reads today's binary in the same way.

mod command_line;
mod http;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/data/releases");

/// Lines such as `flag trestle serve --workers`. The first word is the kind of name.
type Names = BTreeSet<String>;

fn names_of(program: &Path) -> Names {
    command_line::names(program).into_iter().chain(http::names(program)).collect()
}

#[test]
fn every_released_name_is_still_there() {
    let today = names_of(Path::new(env!("CARGO_BIN_EXE_trestle")));
    let files: Vec<_> =
        fs::read_dir(RELEASES).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty(), "no release is recorded");
    let mut missing = Vec::new();
    for file in files {
        let (release, recorded) = (file.file_stem().unwrap(), fs::read_to_string(&file).unwrap());
        assert!(!recorded.is_empty(), "{release:?} lists nothing");
        let gone = recorded.lines().filter(|name| !today.contains(*name));
        missing.extend(gone.map(|name| format!("{}: {name}", release.to_string_lossy())));
    }
    assert!(missing.is_empty(), "these were released, and are gone:\n{}", missing.join("\n"));
}

#[test]
#[ignore = "writes into tests/data; run by scripts/record-release"]
fn record_a_release() {
    let given = |name| std::env::var(name).expect("run this by scripts/record-release");
    let names = names_of(Path::new(&given("RELEASE_BINARY")));
    let text: String = names.into_iter().map(|name| name + "\n").collect();
    fs::write(format!("{RELEASES}/{}.txt", given("RELEASE_NAME")), text).unwrap();
}
