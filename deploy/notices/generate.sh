#!/bin/bash
# Prints the licence notices of the crates in a program, as it is built for this machine.
#   generate.sh crates/cli        for tagward
#   generate.sh crates/gateway    for tagward-gateway
#   generate.sh crates/native     for libtagward
set -euo pipefail
manifest=$(realpath -e "${1:?usage: generate.sh CRATE_FOLDER}/Cargo.toml")
cd "$(dirname "$0")/../.."

# Every text comes from the published crates, so that the result does not depend on any other host.
cargo fetch --quiet --locked --manifest-path "$manifest"
tools/run.sh cargo-about generate --frozen --fail --manifest-path "$manifest" --target "$(rustc --print host-tuple)" \
  --config deploy/notices/about.toml deploy/notices/notices.hbs
