#!/bin/bash
# Prints the table of docs/gateway.md. It wants a quiet machine.
#   run.sh [SECTION...]    reads, sharing or start; without any, all
set -euo pipefail
cd "$(dirname "$0")/../../../.."
crates/gateway/tests/node/install.sh
export NODE_PATH=$PWD/target/gateway-node/node_modules TAGWARD=$PWD/target/debug/tagward
exec cargo bench --quiet --locked --manifest-path crates/gateway/Cargo.toml --target-dir target --bench ratios -- "$@"
