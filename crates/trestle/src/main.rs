//! The `trestle` program.

fn main() -> std::process::ExitCode {
    trestle::cli::run()
}
