//! Subcommands, flags, variables, config keys and webhook types, from `--help` and `trestle check`.
//!
//! A renamed flag or subcommand counts as still there if `--help` lists it as an alias.

use std::path::Path;
use std::process::Command;

use super::Names;

/// These have no flag, so `--help` does not list them. `trestle check` is asked about each.
const SECRETS: [&str; 4] = [
    "TRESTLE_ADMIN_TOKEN",
    "TRESTLE_TURN_PASSWORD",
    "TRESTLE_TURN_SECRET",
    "TRESTLE_WEBHOOK_SECRET",
];

pub(super) fn names(program: &Path) -> Names {
    let mut names = Names::new();
    read_help(program, &[], &mut names);

    let folder = tempfile::tempdir().unwrap();
    let check = || {
        let mut command = Command::new(program);
        command.env_clear().current_dir(&folder).args(["check", "--state-dir", "state"]);
        command
    };
    let is_variable = |name: &str| !says(check().env(name, "x")).contains("is no option");
    assert!(!is_variable("TRESTLE_NONSENSE"), "check no longer names unknown variables");
    let secrets = SECRETS.into_iter().filter(|name| is_variable(name));
    names.extend(secrets.map(|name| format!("variable {name}")));

    // A key that is known is refused too, but for the type of its value.
    let is_key = |key: &str| {
        std::fs::write(folder.path().join("file"), format!("{key} = {{}}")).unwrap();
        !says(check().args(["--config", "file"])).contains("unknown field")
    };
    assert!(!is_key("nonsense"), "check no longer names unknown keys");
    let variables = names.iter().filter_map(|name| name.strip_prefix("variable TRESTLE_"));
    let keys = variables.map(str::to_lowercase).flat_map(|key| [key.replace('_', "-"), key]);
    let keys: Names = keys.filter(|key| is_key(key)).map(|key| format!("config {key}")).collect();
    names.extend(keys);

    let flags = ["--webhook-url", "http://127.0.0.1/", "--webhook-events", "nonsense"];
    let refusal = says(check().env("TRESTLE_WEBHOOK_SECRET", "x").args(flags));
    let (_, types) = refusal.split_once("is not one of ").expect(&refusal);
    names.extend(types.trim().split(", ").map(|name| format!("webhook {name}")));
    names
}

fn says(command: &mut Command) -> String {
    let output = command.output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// The items of a note such as `[possible values: text, json]`.
fn note<'a>(line: &'a str, title: &str) -> impl Iterator<Item = &'a str> {
    let items = line.split_once(title).and_then(|(_, rest)| rest.split_once(']'));
    items.into_iter().flat_map(|(items, _)| items.split(", "))
}

/// Adds what the help of one subcommand lists, and then that of those below it.
fn read_help(program: &Path, words: &[&str], names: &mut Names) {
    let help = says(Command::new(program).env_clear().args(words).arg("-h"));
    // Beside a long flag, each description moves to the next line.
    let help = help.replace(&format!("\n{:10}", ""), "  ");
    let command = [&["trestle"], words].concat().join(" ");
    let mut section = "";
    for line in help.lines() {
        if !line.starts_with(' ') {
            section = line;
            continue;
        }
        let term = line.trim_start().split("  ").next().unwrap();
        let aliases = note(line, "[aliases: ").chain(note(line, "[alias: "));
        if section == "Commands:" {
            for name in aliases.chain([term]).filter(|name| *name != "help") {
                names.insert(format!("command {command} {name}"));
                read_help(program, &[words, &[name]].concat(), names);
            }
            continue;
        }
        let spellings = term.split([' ', ',']).chain(aliases);
        for flag in spellings.filter(|word| word.starts_with('-')) {
            names.insert(format!("flag {command} {flag}"));
            let values = note(line, "[possible values: ");
            names.extend(values.map(|value| format!("flag {command} {flag} {value}")));
        }
        let variables = note(line, "[env: ").map(|name| name.trim_end_matches('='));
        names.extend(variables.map(|name| format!("variable {name}")));
    }
}
