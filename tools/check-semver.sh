#!/bin/bash
# Checks that the public crates still offer all that the release did.
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/release.sh
unpack_release

# Left to itself, cargo-semver-checks would compile the dependencies of each crate and version again, and ignore the
# lock file. So it is given rustdoc's JSON, made in the usual build folder. That format needs RUSTC_BOOTSTRAP, which
# only rustdoc may see: build scripts that watch the variable would make Cargo compile everything again.
export RUSTDOC=$release_target/rustdoc
printf '#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n' >"$RUSTDOC"
chmod +x "$RUSTDOC"
export RUSTDOCFLAGS='-Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow'
# The whole workspace, because that turns on every feature of the public crates.
document=(doc --quiet --locked --workspace --lib --no-deps)
cargo_on_release "${document[@]}"
cargo "${document[@]}"

status=0
for crate in core formats api client; do
  echo "tagward-$crate:" >&2
  # An old name may stay as an alias that is hidden from the docs. Programs that use it still compile, so unhide it.
  sed -i 's/"#\[doc(hidden)\]"/"#[doc(inline)]"/g' "$target/doc/tagward_$crate.json"
  # Always as a compatible release: raising the version must not turn the check off.
  tools/run.sh cargo-semver-checks semver-checks --release-type minor \
    --baseline-rustdoc "$release_target/doc/tagward_$crate.json" \
    --current-rustdoc "$target/doc/tagward_$crate.json" || status=1
done
exit $status
