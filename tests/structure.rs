//! The source keeps its layers: no crate uses a later one, and no module imports one that imports it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Each may use only those before it, and none of the libraries beside it.
const LAYERS: [(&str, &[&str]); 13] = [
    ("wire", SANS_IO),
    ("transport", SANS_IO),
    ("mix", SANS_IO),
    ("stream", SANS_IO),
    ("matroska", SANS_IO),
    ("feedback", SANS_IO),
    ("congestion", SANS_IO),
    ("conference", SANS_IO),
    ("engine", &["tokio", "hyper", "axum", "ureq"]),
    ("service", &["axum", "clap"]),
    ("sip", &["axum", "clap"]),
    ("record", &["axum", "clap"]),
    ("trestle", &[]),
];
const SANS_IO: &[&str] = &["tokio", "socket2", "libc"];

/// What each top-level module imports.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// Without comments and unit tests.
fn code_of(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap();
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The first name of the path that `text` begins with, or of each path in its braces.
fn first_names(text: &str) -> Vec<&str> {
    let (mut names, mut depth) = (Vec::from_iter(words(text).next()), 0);
    for (at, character) in text.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        match depth {
            ..=0 => break,
            1 if character == ',' => {
                names.extend(words(text[at..].split('}').next().unwrap()).next())
            }
            _ => {}
        }
    }
    names
}

fn imports_in(src: &Path) -> Imports {
    // A name that the crate's root re-exports stands for the module that it is from.
    let crate_root =
        ["lib.rs", "main.rs"].map(|name| src.join(name)).into_iter().find(|file| file.exists());
    let crate_root = code_of(&crate_root.unwrap());
    let uses = crate_root.split("use ").skip(1).map(|rest| rest.split(';').next().unwrap());
    let origins: BTreeMap<_, _> = uses
        .flat_map(|path| words(path).skip(1).map(|name| (name, words(path).next().unwrap())))
        .collect();

    let mut imports = Imports::new();
    for file in
        files_in(src).into_iter().filter(|file| file.extension().is_some_and(|end| end == "rs"))
    {
        let path = file.strip_prefix(src).unwrap().with_extension("");
        let modules = Vec::from_iter(
            path.iter().map(|part| part.to_str().unwrap()).filter(|part| *part != "mod"),
        );
        let (code, own) = (code_of(&file), imports.entry(modules[0].to_owned()).or_default());
        for to_root in ["crate::".to_owned(), "super::".repeat(modules.len())] {
            let names = code.split(&to_root).skip(1).flat_map(first_names);
            let others = names
                .map(|name| *origins.get(name).unwrap_or(&name))
                .filter(|name| *name != modules[0]);
            own.extend(others.map(str::to_owned));
        }
    }
    imports
}

/// What is left when the modules that import none of the rest are taken away, again and again.
fn in_or_above_cycles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.values_mut().for_each(|used| used.retain(|module| before.contains_key(module)));
        imports.retain(|_, used| !used.is_empty());
        if imports.len() == before.len() {
            return imports;
        }
    }
}

#[test]
fn no_module_imports_one_that_imports_it() {
    let crates =
        std::fs::read_dir(root().join("crates")).unwrap().map(|entry| entry.unwrap().path());
    for folder in crates.chain([root().join("loadtest")]) {
        assert_eq!(
            in_or_above_cycles(imports_in(&folder.join("src"))),
            Imports::new(),
            "in {folder:?}"
        );
    }
}

#[test]
fn a_cycle_is_found_through_braces_re_exports_and_super() {
    let src = tempfile::tempdir().unwrap();
    std::fs::create_dir(src.path().join("c")).unwrap();
    for (file, code) in [
        ("lib.rs", "pub use c::{Other, Third};"),
        ("a.rs", "use crate::{leaf::{c, d}, b::Second};"),
        ("b.rs", "fn f(_: crate::Third) {}"),
        ("c/inner.rs", "use super::super::a::First;"),
        ("leaf.rs", "// crate::a"),
    ] {
        std::fs::write(src.path().join(file), code).unwrap();
    }
    assert_eq!(Vec::from_iter(in_or_above_cycles(imports_in(src.path())).keys()), ["a", "b", "c"]);
}

#[test]
fn each_crate_uses_only_earlier_ones_and_keeps_clear_of_io_that_is_not_its_job() {
    for (at, (name, barred)) in LAYERS.into_iter().enumerate() {
        let manifest =
            std::fs::read_to_string(root().join("crates").join(name).join("Cargo.toml")).unwrap();
        let manifest: toml::Table = manifest.parse().unwrap();
        for used in manifest["dependencies"].as_table().unwrap().keys() {
            let is_earlier = |own| LAYERS[..at].iter().any(|(earlier, _)| *earlier == own);
            assert!(used.strip_prefix("trestle-").is_none_or(is_earlier), "{name} uses {used}");
            assert!(!barred.contains(&used.as_str()), "{name} uses {used}");
        }
    }
}
