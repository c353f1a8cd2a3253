.PHONY: run build test lint test-tools

# Flags for `trestle serve`, as in: make run ARGS="--workers 2"
ARGS ?=

run: build
	target/release/trestle serve --demo $(ARGS)

build:
	cargo build --release --locked

test: test-tools node_modules
	cargo test --workspace --locked
	npm test

lint: node_modules
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	npm run lint

test-tools:
	scripts/install-packages scripts/test-packages

node_modules: package-lock.json
	command -v npm >/dev/null || scripts/install-packages scripts/node-packages
	npm ci --no-audit --no-fund
	touch $@
