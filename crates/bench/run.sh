#!/bin/bash
# Builds the service and its peers, and then prints the table of docs/performance.md. It wants a quiet machine.
#   run.sh [SECTION...]    `peers`, or the sections in benches/ratios/main.rs; without any, all
set -euo pipefail
cd "$(dirname "$0")/../.."

cerbos=0.55.0
case $(uname -m) in aarch64) platform=linux-arm64 ;; *) platform=linux-x64 ;; esac
export CERBOS=$PWD/target/cerbos-$cerbos/package/cerbos-$platform TAGWARD_TEST_FSYNC=on
if [ ! -x "$CERBOS" ]; then
  command -v npm >/dev/null || { echo "Cerbos is fetched with npm: install Node.js" >&2; exit 1; }
  mkdir -p "target/cerbos-$cerbos"
  (cd "target/cerbos-$cerbos" && tar -xzf "$(npm pack --silent "@cerbos/cerbos-$platform@$cerbos")")
  chmod +x "$CERBOS"
fi

peers=(--locked --release --manifest-path crates/bench/peers/Cargo.toml --target-dir target/peers)
sections=()
for section in "$@"; do [ "$section" = peers ] || sections+=("$section"); done
cargo build --locked --release --workspace --bin tagward --bench ratios
if (($# == 0 || $# > ${#sections[@]})); then cargo run --quiet "${peers[@]}"; fi
if (($# == 0 || ${#sections[@]} > 0)); then
  tests/scripts/with-postgres.sh cargo bench --quiet --locked --workspace --bench ratios -- "${sections[@]}"
fi
