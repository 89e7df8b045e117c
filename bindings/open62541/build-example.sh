#!/bin/bash
# Builds the example, with open62541 and libtagward linked statically.
#   build-example.sh LIBTAGWARD_PREFIX PROGRAM
set -euo pipefail
[ $# = 2 ] || { echo "usage: $0 LIBTAGWARD_PREFIX PROGRAM" >&2; exit 2; }
here=$(dirname "$0")
stack=$("$here/build-stack.sh")
cc -std=c11 -D_POSIX_C_SOURCE=200809L -g -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror \
  -I "$1/include" -isystem "$stack/include" "$here/example.c" "$here"/plugin/*.c -o "$2" \
  "$stack/lib/libopen62541.a" "$1/lib/libtagward.a" -Wl,--gc-sections -lpthread -ldl -lrt -lm
