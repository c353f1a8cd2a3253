//! How property tests are run: the same cases every time, unless the environment asks for others.

use proptest::test_runner::{Config, RngSeed};

/// So many cases from a fixed seed. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` override both. A
/// counterexample is kept as a test of its own, and not in a file.
pub(crate) fn cases(usual: u32) -> Config {
    let from_environment = Config::default();
    Config {
        cases: if std::env::var_os("PROPTEST_CASES").is_some() {
            from_environment.cases
        } else {
            usual
        },
        rng_seed: match from_environment.rng_seed {
            RngSeed::Random => RngSeed::Fixed(1),
            fixed => fixed,
        },
        failure_persistence: None,
        ..from_environment
    }
}
