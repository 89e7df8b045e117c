#!/bin/bash
# Installs tagward in each way that docs/install.md offers, and tries each binary. Run it through `make check-install`.
# The first two ways take what is committed.
set -euo pipefail
cd "$(dirname "$0")/../.."
[ -z "$(git status --porcelain)" ] || { echo "Commit first: this checks the last commit." >&2; exit 1; }
tests/scripts/install-servers.sh package
# One folder for all builds, so that the dependencies are compiled once.
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR
checkout=$PWD work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
version=$(cargo pkgid --package tagward)
version=${version##*[#@]}

echo "--- The Debian package"
package=$CARGO_TARGET_DIR/debian/tagward_${version//-/\~}_$(dpkg --print-architecture).deb
lintian --allow-root --fail-on error,warning "$package"
tests/install/package.sh "$package"

echo "--- From git"
# Cargo takes what it has built in the checkout for a build of the clone, and the other way round.
cargo clean --release --workspace
commit=$(git rev-parse HEAD)
(cd "$work" && cargo install --locked --git "file://$checkout" --rev "$commit" --root git tagward)
cargo clean --release --workspace
tests/install/binary.sh "$work/git/bin/tagward"

echo "--- From the crates"
# Cargo knows a packaged crate by its version alone, and would verify against what an earlier run unpacked and built.
rm -rf "${CARGO_HOME:-$HOME/.cargo}"/registry/src/-*/tagward-*-"$version"
cargo clean --workspace
cargo package --locked --workspace
for crate in "$CARGO_TARGET_DIR"/package/tagward{,-api,-client,-core,-credentials,-directory,-formats,-server,-store}-"$version".crate; do
  [ "$(tar -tf "$crate" | grep -cE '^[^/]*/(LICENSE-MIT|LICENSE-APACHE|README.md)$')" = 3 ] ||
    { echo "$crate lacks a licence or the README" >&2; exit 1; }
done
# Verifying the crates has built this from them alone.
install "$CARGO_TARGET_DIR/debug/tagward" "$work/tagward"
tests/install/binary.sh "$work/tagward"
