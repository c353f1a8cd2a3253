//! The `trestle` program.

/// A packet's way passes through memory of its sender and of each receiver, which is seldom in the CPU's
/// caches. This allocator keeps that memory in huge pages, and serves the C libraries too, whose cipher
/// contexts are part of it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    trestle::cli::run()
}
