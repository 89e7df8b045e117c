.PHONY: bench run test test-ad test-console lint soak fuzz

# Serves the sample plant. Needs only Rust.
run:
	cargo run --locked --package tagward -- demo

# The tests start their own servers, and run the binary that the first command builds.
test:
	tests/scripts/install-servers.sh
	cargo build --locked --workspace --bins --tests
	tests/scripts/with-postgres.sh cargo test --locked --workspace --no-fail-fast

# Active Directory, on Samba in a network namespace of its own.
test-ad:
	tests/scripts/install-servers.sh samba
	cargo build --locked --workspace --bins --tests
	tests/scripts/test-ad.sh

# The console, in headless Chromium. TAGWARD_SCREENSHOTS=FOLDER keeps a picture of each page.
test-console:
	tests/scripts/install-servers.sh chromium
	cargo build --locked --workspace --bins --tests
	python3 tests/console/flows.py

lint:
	cargo fmt --check
	cargo check --locked --workspace
	cargo clippy --locked --workspace --all-targets --test ad -- -D warnings

# The comparison with the plain reading of the model, a hundred times as long.
soak:
	TAGWARD_SOAK=100 cargo test --locked --release --package tagward-core --test model

# Wants a quiet machine.
bench:
	tests/scripts/install-servers.sh
	cargo build --locked --release --workspace --bins
	TAGWARD_TEST_FSYNC=on tests/scripts/with-postgres.sh cargo bench --locked --workspace --no-fail-fast --bench '*'

SECONDS ?= 300
fuzz:
	fuzz/run.sh $(SECONDS)
