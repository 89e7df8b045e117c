.PHONY: bench run test test-ad test-389 test-console lint soak fuzz deb check-install check-deploy gateway test-gateway lint-gateway lint-peers
.PHONY: test-upgrade lint-scripts check-semver check-dependencies check-advisories notices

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

# 389 Directory Server, which FreeIPA is built on.
test-389:
	tests/scripts/install-servers.sh 389
	cargo build --locked --workspace --bins --tests
	cargo test --locked --workspace --test ds389

# The console, in headless Chromium. TAGWARD_SCREENSHOTS=FOLDER keeps a picture of each page.
test-console:
	tests/scripts/install-servers.sh chromium
	cargo build --locked --workspace --bins --tests
	python3 tests/console/flows.py

# The programs of the last release, built from the repository's history, with those of this checkout.
test-upgrade:
	tests/scripts/install-servers.sh
	tools/test-upgrade.sh

# --all-targets leaves out the tests that `cargo test` does not run by default, even if they are named too.
lint:
	cargo fmt --check
	cargo check --locked --workspace
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --workspace --test ad --test ds389 --test upgrade -- -D warnings

lint-scripts:
	tools/lint-scripts.sh

# The public crates against those of the last release.
check-semver:
	tools/check-semver.sh

# Licences, bans and sources.
check-dependencies:
	tools/check-dependencies.sh

# Known vulnerabilities. It only warns where their database cannot be reached.
check-advisories:
	tools/check-dependencies.sh advisories

# The licence notices of the libraries in each program.
notices:
	mkdir -p $(TARGET)/notices
	deploy/notices/generate.sh crates/cli >$(TARGET)/notices/tagward
	deploy/notices/generate.sh crates/gateway >$(TARGET)/notices/tagward-gateway
	deploy/notices/generate.sh crates/native >$(TARGET)/notices/libtagward

# The comparison with the plain reading of the model, a hundred times as long.
soak:
	TAGWARD_SOAK=100 cargo test --locked --release --package tagward-core --test model

# The table of docs/performance.md. SECTIONS="peers requests" gives a part of it.
bench:
	tests/scripts/install-servers.sh
	crates/bench/run.sh $(SECTIONS)

lint-peers:
	cargo fmt --check --manifest-path crates/bench/peers/Cargo.toml
	cargo clippy --locked --manifest-path crates/bench/peers/Cargo.toml --target-dir target -- -D warnings

SECONDS ?= 300
fuzz:
	fuzz/run.sh $(SECONDS)

TARGET = $(or $(CARGO_TARGET_DIR),target)

# Prints the package's path.
deb:
	cargo build --locked --release --package tagward
	deploy/debian/build.sh $(TARGET)/release/tagward $(TARGET)/debian

# Installs from git, from the crates and from the Debian package, and does the main job with each. It takes long.
check-install: deb
	tests/install/check.sh

# Validates the container, Compose and Kubernetes files, with tools from PyPI.
check-deploy:
	tests/scripts/install-servers.sh
	tests/install/deploy.sh

.PHONY: libtagward header deb-libtagward check-install-libtagward lint-libtagward test-libtagward libtagward-debug

# The C library, its header and its pkg-config file, in target/libtagward.
libtagward:
	cargo build --locked --release --package libtagward
	crates/native/install.sh $(TARGET)/release $(TARGET)/libtagward

# The same without optimisation, and the service, for tests. With an example, Cargo uses the dependencies of `make test`.
libtagward-debug:
	cargo build --locked --workspace --lib --bins --example mirror-gateway
	crates/native/install.sh $(TARGET)/debug $(TARGET)/libtagward-debug

CBINDGEN = tools/run.sh cbindgen --quiet --config crates/native/cbindgen.toml crates/native/src/lib.rs

header:
	$(CBINDGEN) --output crates/native/include/tagward.h

lint-libtagward:
	$(CBINDGEN) | diff -u crates/native/include/tagward.h - || { echo "The header is outdated: run make header" >&2; exit 1; }

# C programs, under valgrind.
test-libtagward: libtagward-debug
	tests/scripts/install-servers.sh valgrind
	tests/scripts/with-demo.sh crates/native/tests/run.sh $(TARGET)/libtagward-debug

# Prints the paths of the packages libtagward1 and libtagward-dev.
deb-libtagward: libtagward
	deploy/debian/build-library.sh $(TARGET)/libtagward $(TARGET)/debian

# Installs those packages, and builds and runs the manual's example with them.
check-install-libtagward: deb-libtagward libtagward-debug
	tests/scripts/install-servers.sh package
	tests/install/library.sh $(TARGET)/debian/libtagward1_*.deb

.PHONY: example-open62541 test-open62541

# An open62541 server with the access-control plugin, as target/open62541-example. It installs CMake if that is missing.
example-open62541: libtagward-debug
	bindings/open62541/build-example.sh $(TARGET)/libtagward-debug $(TARGET)/open62541-example

# With asyncua as the client, and the example under valgrind.
test-open62541: example-open62541
	tests/scripts/install-servers.sh valgrind
	tests/scripts/with-demo.sh bindings/open62541/tests/run.sh $(TARGET)/open62541-example

.PHONY: dotnet lint-dotnet test-dotnet bench-libtagward

# The package Tagward, with the native library for this machine, in target/dotnet. It installs the SDK if that is missing.
dotnet:
	mkdir -p $(TARGET)/notices
	deploy/notices/generate.sh crates/native >$(TARGET)/notices/libtagward
	bindings/dotnet/dotnet.sh pack bindings/dotnet/Tagward

# The analyzers run in every build, with warnings as errors.
lint-dotnet:
	bindings/dotnet/dotnet.sh format whitespace bindings/dotnet --folder --verify-no-changes

# Installs the package from a local folder into a new project, which does the main job.
test-dotnet: libtagward-debug
	tests/scripts/with-demo.sh bindings/dotnet/tests/run.sh $(TARGET)/debug/libtagward.so

# The table of docs/c-and-dotnet.md.
bench-libtagward: libtagward-debug
	crates/native/benches/run.sh

.PHONY: bench-gateway deb-gateway check-install-gateway

# The gateway is a workspace of its own, which builds into the same directory.
GATEWAY = --locked --manifest-path crates/gateway/Cargo.toml --target-dir target

# Serves the sample plant over OPC UA, with the service behind it.
gateway:
	cargo build --locked --package tagward
	cargo build $(GATEWAY)
	crates/gateway/demo.sh

# With asyncua and node-opcua as upstreams and as clients, and OpenLDAP as the directory.
test-gateway:
	tests/scripts/install-servers.sh gateway
	cargo build --locked --workspace --all-targets
	cargo test $(GATEWAY) --bin tagward-gateway
	cargo build $(GATEWAY)
	crates/gateway/tests/run.sh

# The table of docs/gateway.md. SECTIONS="reads start" gives a part of it.
bench-gateway:
	cargo build --locked --package tagward
	crates/gateway/benches/ratios/run.sh $(SECTIONS)

# Prints the package's path.
deb-gateway:
	cargo build --release $(GATEWAY)
	deploy/debian/build.sh target/release/tagward-gateway target/debian

# Installs the gateway from its Debian package and from git, and does its main job with each. It takes long.
check-install-gateway:
	cargo build --locked --package tagward
	cargo build --release $(GATEWAY)
	tests/install/gateway.sh

# Clippy as the compiler of a build: `cargo clippy` would go through the whole OPC UA stack a second time.
lint-gateway:
	cargo fmt --check --manifest-path crates/gateway/Cargo.toml
	RUSTC_WORKSPACE_WRAPPER=clippy-driver cargo rustc $(GATEWAY) -- -D warnings
	RUSTC_WORKSPACE_WRAPPER=clippy-driver cargo rustc $(GATEWAY) --profile test --bin tagward-gateway -- -D warnings
	RUSTC_WORKSPACE_WRAPPER=clippy-driver cargo rustc $(GATEWAY) --bench ratios -- -D warnings
