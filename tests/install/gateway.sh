#!/bin/bash
# Installs the gateway from its Debian package and from git, and tries each. Run it through `make check-install-gateway`.
set -euo pipefail
cd "$(dirname "$0")/../.."
tests/scripts/install-servers.sh package
# This installs asyncua.
crates/gateway/tests/run.sh --version
checkout=$PWD work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

echo "--- The Debian package"
package=$(deploy/debian/build.sh target/release/tagward-gateway target/debian)
lintian --allow-root --fail-on error,warning "$package"
tests/install/gateway-package.sh "$package"

echo "--- The last commit, from git"
commit=$(git rev-parse HEAD)
cd "$work"
# In the checkout's own folder, Cargo would take what it has built there for a build of the clone.
cargo install --locked --git "file://$checkout" --rev "$commit" --root . --target-dir "$checkout/target/from-git" tagward-gateway
sed 's|/var/lib/tagward-gateway/||' "$checkout/deploy/gateway.toml" >gateway.toml
"$checkout/tests/install/gateway-job.sh" "$work" "$work/bin/tagward-gateway" --config "$work/gateway.toml"
echo "The gateway from git does the main job."
