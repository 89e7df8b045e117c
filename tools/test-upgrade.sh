#!/bin/bash
# Builds the release's programs, and runs the tests in tests/upgrade with them and the checkout's.
# Arguments go to the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/release.sh
unpack_release

# The same small gateway is built on each version's client.
install -D --compare --mode 644 tests/upgrade/mirror_gateway.rs "$release_source/tests/examples/mirror-gateway.rs"
cargo_on_release build --locked --workspace --bins --example mirror-gateway
cargo build --locked --workspace --bins --example mirror-gateway

RELEASED_PROGRAMS=$release_target/debug tests/scripts/with-postgres.sh \
  cargo test --locked --workspace --test upgrade -- "$@"
