#!/bin/bash
# Runs the tests in a virtual environment under target/. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")"
python=$(./venv.sh)
node/install.sh
exec "$python" -m pytest "$@"
