# shellcheck shell=bash
# The release that this checkout must stay compatible with. Scripts source this file from the checkout's root.

# Version 0.1.0.
release=d69a0149b4edbcf225eb535833a6a1a5c4ade361
if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
  echo "This check needs the commit $release from the repository's history: run git fetch --unshallow" >&2
  exit 1
fi

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
# Holds the release's source, and the programs and documentation that are built from it.
release_target=$target/release-${release:0:7}
release_source=$release_target/source

unpack_release() {
  [ ! -d "$release_source" ] || return 0
  # Cargo tells the two versions' crates apart in the shared build folder only by their version numbers.
  if [ "$(git show "$release:Cargo.toml" | grep '^version =')" = "$(grep '^version =' Cargo.toml)" ]; then
    echo "The checkout has the same version as the release: raise it in Cargo.toml" >&2
    return 1
  fi
  rm -rf "$release_source.partial"
  mkdir -p "$release_source.partial"
  # With the present time on each file, so that Cargo reuses nothing from an earlier commit of that version.
  git archive "$release" | tar --extract --touch --directory "$release_source.partial"
  mv "$release_source.partial" "$release_source"
}

# Runs Cargo on the release. It shares the checkout's build folder, so that a dependency is compiled once, but has a
# target folder of its own, so that the old binary never replaces the new one.
cargo_on_release() {
  (cd "$release_source" && CARGO_BUILD_BUILD_DIR=$target CARGO_TARGET_DIR=$release_target cargo "$@")
}
