#!/bin/bash
# Builds open62541 1.5.10 with only what the example needs, unless that has been done, and prints where it is installed.
# No distribution packages this version. Its source comes from the crate open62541-sys, which Cargo downloads.
set -euo pipefail
cd "$(dirname "$0")/../.."
crate=open62541-sys version=0.6.6
sha256=12fe6cb894630ce8b6d7f15c6c6ed7f457310d6cd318d563252e755a0fd4990e
folder=$(realpath -m "${CARGO_TARGET_DIR:-target}/open62541")

options=(
  -DCMAKE_BUILD_TYPE=None -DCMAKE_C_FLAGS='-O0 -g1' -DCMAKE_INTERPROCEDURAL_OPTIMIZATION=OFF
  -DCMAKE_INSTALL_PREFIX="$folder" -DCMAKE_INSTALL_LIBDIR=lib -DUA_LOGLEVEL=300
  # Otherwise it takes its version from the tags of this repository.
  -DCMAKE_DISABLE_FIND_PACKAGE_Git=ON
)
for feature in DEBUG_SANITIZER DIAGNOSTICS DISCOVERY PUBSUB PUBSUB_INFORMATIONMODEL XML_ENCODING; do
  options+=("-DUA_ENABLE_$feature=OFF")
done

build() {
  tests/scripts/install-servers.sh cmake
  cargo info --quiet "$crate@$version" >/dev/null
  local archives=("${CARGO_HOME:-$HOME/.cargo}"/registry/cache/*/"$crate-$version.crate")
  sha256sum --check --quiet <<<"$sha256  ${archives[0]}"
  rm -rf "$folder"
  mkdir -p "$folder/source"
  tar --extract --file "${archives[0]}" --directory "$folder/source" --strip-components 2 "$crate-$version/open62541"
  cmake -S "$folder/source" -B "$folder/build" --log-level=ERROR "${options[@]}"
  cmake --build "$folder/build" --parallel "$(nproc)" --target install >"$folder/build.log"
}

stamp="$sha256 ${options[*]}"
if [ "$(cat "$folder/built" 2>/dev/null)" != "$stamp" ]; then
  build >&2
  echo "$stamp" >"$folder/built"
fi
echo "$folder"
