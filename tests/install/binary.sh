#!/bin/bash
# Tries an installed binary from an empty folder, with an empty home: first the main job, then the demo.
#   binary.sh BINARY
set -euo pipefail
here=$(dirname "$(realpath "$0")") tagward=$(realpath -e "$1")
unset "${!TAGWARD_@}" XDG_DATA_HOME
HOME=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$HOME"' EXIT
cd "$HOME"

# Runs a command of tagward that serves, and points TAGWARD_URL at it.
start() {
  : >log
  TAGWARD_LISTEN=127.0.0.1:0 "$tagward" "$1" >log 2>&1 &
  until TAGWARD_URL=$(grep -m1 -o 'http://127.0.0.1:[0-9]*' log); do
    kill -0 $! 2>/dev/null || { cat log >&2; exit 1; }
    sleep .1
  done
  export TAGWARD_URL
  "$tagward" ready --wait 1m
}

start serve
"$here/main-job.sh" "$tagward" >/dev/null
kill $! && wait $!

start demo
# The first two requests that it offers: a sign-in, and a write that is allowed.
grep -m2 '^curl ' log | no_proxy='*' bash | grep '"verdict":"Allow"' >/dev/null
kill $! && wait $!
echo "$1 does the main job."
