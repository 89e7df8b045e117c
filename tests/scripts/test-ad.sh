#!/bin/bash
# Runs the test targets named `ad` against two throw-away Samba forests, of which CORP trusts IT.
#   test-ad.sh [ARGUMENTS OF cargo test]      default: --workspace
# Samba's ports are fixed, so they get a network namespace of their own, and a process namespace that ends them with the tests.
set -euo pipefail
PATH=$PATH:/usr/sbin
scripts=$(dirname "$(realpath "$0")")
cd "$scripts/../.."
(($#)) || set -- --workspace

for tool in samba samba-tool ldapadd openssl ip unshare; do
  command -v "$tool" >/dev/null || {
    echo "$tool is missing: apt-get install --no-install-recommends" \
      "samba-ad-dc samba-ad-provision ldap-utils openssl iproute2 util-linux" >&2
    exit 1
  }
done

isolate=(unshare --net --pid --mount-proc --fork --kill-child)
((EUID == 0)) || isolate+=(--map-root-user)
"${isolate[@]}" true || { echo "cannot make a network namespace: run this as root" >&2; exit 1; }

# Built out here, where crates can be fetched.
cargo test --test ad --no-run "$@"

TAGWARD_TEST_SAMBA=$(mktemp -d -t tagward-samba-XXXXXX)
export TAGWARD_TEST_SAMBA
trap 'rm -rf "$TAGWARD_TEST_SAMBA"' EXIT
"${isolate[@]}" bash -c 'ip link set lo up && "$0" "$TAGWARD_TEST_SAMBA" && cargo test --offline --test ad "$@"; exit' \
  "$scripts/forests.sh" "$@"
