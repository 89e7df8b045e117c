#!/bin/bash
# Runs a command with a throw-away PostgreSQL, whose URL is in TAGWARD_TEST_POSTGRES, and removes it afterwards.
#   with-postgres.sh COMMAND [ARGUMENT...]
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: $0 COMMAND [ARGUMENT...]" >&2; exit 2; }

coproc server { exec "$(dirname "$0")/postgres.sh" hold; }
pid=$server_PID lifeline=${server[1]}
trap 'exec {lifeline}>&-; wait "$pid" || true' EXIT
read -r _ url <&"${server[0]}"
TAGWARD_TEST_POSTGRES=$url "$@"
