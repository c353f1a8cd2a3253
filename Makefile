.PHONY: run build test lint test-tools

# Flags for `trestle serve`, as in: make run ARGS="--workers 2"
ARGS ?=

run: build
	target/release/trestle serve $(ARGS)

build:
	cargo build --release --locked

test: test-tools
	cargo test --workspace --locked

lint:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings

test-tools:
	scripts/install-packages scripts/test-packages
