#!/bin/bash
# Runs a checking tool at its pinned version, and installs it first if that version is not there yet.
#   run.sh TOOL [ARGUMENT...]
# Tools are kept in ~/.cache/tagward (or under XDG_CACHE_HOME), so that every checkout shares them.
set -euo pipefail
tool=${1:?usage: run.sh TOOL [ARGUMENT...]}
shift

case $tool in
  cargo-about) version=0.9.3 installer=from_crates_io ;;
  cargo-deny) version=0.19.0 installer=from_conda_forge ;;
  cargo-semver-checks) version=0.51.0 installer=from_crates_io ;;
  cbindgen) version=0.29.4 installer=from_crates_io ;;
  mypy) version=2.4.1 installer=from_pypi ;;
  ruff) version=0.17.5 installer=from_pypi ;;
  shellcheck) version=0.11.0 installer=from_conda_forge ;;
  *) echo "$0: no version of $tool is pinned" >&2; exit 2 ;;
esac
folder=${XDG_CACHE_HOME:-$HOME/.cache}/tagward/$tool-$version

# Without optimisation: it would add far more to the build than it saves in one run.
from_crates_io() {
  local options=()
  if [ "$tool" = cargo-about ]; then
    options=(--features cli)
    # Except for the crates that compare licence texts, which would otherwise take many minutes.
    for crate in spdx regex regex-automata unicode-normalization; do
      options+=(--config "profile.dev.package.$crate.opt-level=2")
    done
  fi
  env -u CARGO_TARGET_DIR cargo install --quiet --locked --debug --root "$folder" "${options[@]}" \
    --config profile.dev.debug=false --config profile.dev.incremental=false \
    --config 'profile.dev.package."*".opt-level=0' "$tool@$version"
}

from_conda_forge() {
  if command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "$tool=$version"
  else
    echo "Put $tool $version on the PATH, or install micromamba, with which this script fetches it." >&2
    return 1
  fi
}

from_pypi() {
  python3 -m venv --clear "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: "$tool==$version"
}

is_pinned_version() { [[ $("$1" --version 2>/dev/null) =~ \ "$version"([[:space:]]|$) ]]; }

if is_pinned_version "$tool"; then exec "$tool" "$@"; fi
mkdir -p "$(dirname "$folder")"
(
  # Another run may be installing it.
  flock 9
  if ! is_pinned_version "$folder/bin/$tool"; then
    echo "Installing $tool $version into $folder"
    rm -rf "$folder"
    "$installer"
  fi
) 9>"$folder.lock" >&2
exec "$folder/bin/$tool" "$@"
