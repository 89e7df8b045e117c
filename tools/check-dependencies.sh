#!/bin/bash
# Checks the dependencies of each program that is shipped against deny.toml.
#   check-dependencies.sh              their licences, bans and sources
#   check-dependencies.sh advisories   known vulnerabilities, where the RustSec database can be reached
set -euo pipefail
cd "$(dirname "$0")/.."
workspaces=(Cargo.toml crates/gateway/Cargo.toml)
database=https://github.com/RustSec/advisory-db

case ${1:-} in
  '') checks=(licenses bans sources) ;;
  advisories)
    checks=(advisories)
    if ! cause=$(GIT_TERMINAL_PROMPT=0 timeout 30 git ls-remote "$database" HEAD 2>&1); then
      echo "warning: ADVISORIES WERE NOT CHECKED, because $database cannot be reached: ${cause:-no answer}" >&2
      exit 0
    fi
    ;;
  *) echo "usage: $0 [advisories]" >&2; exit 2 ;;
esac

status=0
for manifest in "${workspaces[@]}"; do
  echo "$manifest:" >&2
  # One file serves every workspace, so each leaves some of its entries unused.
  tools/run.sh cargo-deny --locked --workspace --manifest-path "$manifest" check --config deny.toml \
    --allow license-not-encountered --allow license-exception-not-encountered --allow advisory-not-detected \
    "${checks[@]}" || status=1
done
exit $status
