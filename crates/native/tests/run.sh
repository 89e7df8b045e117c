#!/bin/bash
# Builds the C tests as a user would, through pkg-config, and runs them. `make test-libtagward` gives it a service.
#   run.sh PREFIX [TEST...]
set -euo pipefail
prefix=$(realpath -e "$1")
shift
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PKG_CONFIG_PATH=$prefix/lib/pkgconfig LD_LIBRARY_PATH=$prefix/lib RUST_BACKTRACE=0
read -ra shared <<<"$(pkg-config --cflags --libs tagward)"
read -ra static <<<"$(pkg-config --cflags --libs --static tagward | sed 's/-ltagward/-l:libtagward.a/')"
warnings=(-Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror)
compile() { cc -std=c11 -g -pthread "${warnings[@]}" "$@"; }

echo "--- The header"
cc -std=c99 "${warnings[@]}" -Wpadded -fsyntax-only "$prefix/include/tagward.h"
c++ -std=c++11 "${warnings[@]}" -fsyntax-only -x c++ "$prefix/include/tagward.h"
# It declares exactly what the library exports, but for the function that only a debug build has.
diff <(grep -v '^ *\*' "$prefix/include/tagward.h" | grep -oP '\btagward_\w+(?=\()' | sort) \
  <(nm --dynamic --defined-only --just-symbols "$prefix/lib/libtagward.so" | grep -vx tagward_debug_panic | sort)

(($#)) || set -- abi arguments decisions writes callbacks closing threads allocation
for test; do
  echo "--- $test"
  compile "$test.c" support.c -o "$work/$test" "${shared[@]}"
  # Valgrind runs one thread at a time, and replaces the allocator that one test watches. So each also runs without it.
  "$work/$test"
  [ "$test" = allocation ] ||
    valgrind --quiet --fair-sched=yes --error-exitcode=1 --leak-check=full \
      --show-leak-kinds=definite,indirect --errors-for-leak-kinds=definite,indirect "$work/$test"
done

echo "--- The manual's example, linked statically"
../../../tests/scripts/code-block.sh ../../../docs/c-and-dotnet.md c >"$work/example.c"
compile "$work/example.c" -o "$work/example" "${static[@]}"
demo-admin.sh policy
diff <(env -u LD_LIBRARY_PATH "$work/example") - <<<"0x00000000 every step passed"
