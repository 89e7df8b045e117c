#!/bin/bash
# Packs the package, installs it into a new project, and runs that. `make test-dotnet` gives it a service.
#   run.sh NATIVE_LIBRARY
set -euo pipefail
library=$(realpath -e "$1")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

./dotnet.sh pack --verbosity quiet --output "$work/feed" -p:NativeLibrary="$library"
# The manual's example becomes a method that the tests call.
{
  ../../tests/scripts/code-block.sh ../../docs/c-and-dotnet.md csharp |
    sed '0,/^$/s//static class Manual { public static async Task Example() {/'
  echo '} }'
} >"$work/Manual.cs"
./install-and-build.sh "$work/feed" "$work" tests/*.cs "$work/Manual.cs"
grep -q 'M:Tagward.Session.Authorize' "$work"/packages/tagward/*/lib/*/Tagward.xml
# Nothing but the package says where the native library is.
HEADER=$PWD/../../crates/native/include/tagward.h env -u LD_LIBRARY_PATH ./dotnet.sh "$work/out/App.dll"
