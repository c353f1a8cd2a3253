.PHONY: run build check test trials lint compatibility upgrade valkey test-tools properties loadtest bench bench-cluster bench-sip congestion soak openapi fuzz package

# Flags for the program, as in: make run ARGS="--workers 2"
ARGS ?=
# What `make loadtest` runs: a built-in scenario or a file.
SCENARIO ?= webinar
# What `make bench` compares today's build with, if anything: a commit, or a trestle binary.
AGAINST ?=
# What `make upgrade` starts from, in the same way.
RELEASE ?= 2110434

run:
	cargo build --release --locked --bin trestle --config .cargo/quick.toml
	target/release/trestle serve --demo $(ARGS)

build:
	cargo build --release --locked

check:
	scripts/check-logic $(ARGS)

test: test-tools node_modules
	scripts/test-rust
	npm test

trials: test-tools node_modules
	cargo build --workspace --locked
	tests/browser/run tests/browser/*.trial.js

lint: node_modules
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target --no-default-features --all-targets --locked -- -D warnings
	npm run lint

compatibility:
	scripts/check-compatibility $(ARGS)

upgrade: test-tools
	release=$$(scripts/older-build $(RELEASE)) && \
		TRESTLE_TEST_RELEASE="$$release" cargo test --workspace --locked --test program upgrade:: -- --include-ignored

valkey: test-tools
	command -v valkey-server >/dev/null || test -d target/valkey || \
		micromamba create -y -p "$(CURDIR)/target/valkey" -c conda-forge valkey-server
	PATH="$$PATH:$(CURDIR)/target/valkey/bin" TRESTLE_TEST_REDIS=valkey \
		cargo test --workspace --locked --test program -- cascade:: cluster upgrade::

properties:
	scripts/properties $(ARGS)

loadtest: build
	scripts/install-packages scripts/loadtest-packages
	target/release/trestle-load run $(SCENARIO) --own-bridge \
		--json target/loadtest.json --html target/loadtest.html $(ARGS)

bench: build
	scripts/install-packages scripts/bench-packages
ifeq ($(AGAINST),)
	target/release/trestle-load bench --json target/bench.json --markdown target/bench.md $(ARGS)
else
	older=$$(scripts/older-build '$(AGAINST)') && target/release/trestle-load bench --against "$$older" \
		--json target/bench-against.json --markdown target/bench-against.md $(ARGS)
endif

bench-cluster: build
	scripts/install-packages scripts/cluster-packages
	scripts/measure-cluster

bench-sip: build test-tools
	scripts/measure-sip $(ARGS)

congestion:
	cargo test --workspace --locked --test sim write_the_results_page -- --ignored

soak: build
	scripts/install-packages scripts/loadtest-packages
	scripts/soak $(ARGS)

openapi: build
	scripts/check-openapi $(ARGS)

fuzz:
	scripts/fuzz $(ARGS)

package:
	cargo build --profile dist --locked
	scripts/package

test-tools:
	scripts/install-packages scripts/test-packages
	scripts/install-packages scripts/softphone-packages

node_modules: package-lock.json
	command -v npm >/dev/null || scripts/install-packages scripts/node-packages
	npm ci --no-audit --no-fund
	touch $@
