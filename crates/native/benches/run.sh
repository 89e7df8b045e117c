#!/bin/bash
# Builds the three contestants with optimisation, and prints the table of docs/c-and-dotnet.md. It wants a quiet machine.
# The service is the debug build, since no timed decision waits for it.
set -euo pipefail
cd "$(dirname "$0")/../../.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}") work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cargo build --locked --release --package libtagward --lib --bench languages
crates/native/install.sh "$target/release" "$work"
cc -O2 -Wall -Wextra -Werror crates/native/benches/languages.c -o "$work/languages" \
  -I "$work/include" -L "$work/lib" -Wl,-rpath,"$work/lib" -ltagward
export SERVICE=$target/debug/tagward C_PROGRAM=$work/languages
export DOTNET=$PWD/bindings/dotnet/dotnet.sh DOTNET_PROGRAM=$work/out/App.dll
"$DOTNET" pack bindings/dotnet/Tagward --verbosity quiet --output "$work/feed" -p:NativeLibrary="$work/lib/libtagward.so.1" >&2
bindings/dotnet/install-and-build.sh "$work/feed" "$work" bindings/dotnet/bench/Program.cs
cargo bench --quiet --locked --package libtagward --bench languages
