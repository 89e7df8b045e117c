#!/bin/bash
# Tests the example with asyncua. `make test-open62541` gives it a service. More arguments go to pytest.
#   run.sh PROGRAM [ARGUMENT...]
set -euo pipefail
EXAMPLE=$(realpath -e "$1")
export EXAMPLE
shift
cd "$(dirname "$0")"
# The gateway's tests have the same client, and helpers for it.
gateway=$(realpath ../../../crates/gateway/tests)
PYTHONPATH=$gateway exec "$("$gateway/venv.sh")" -m pytest -p no:cacheprovider -o anyio_mode=auto "$@"
