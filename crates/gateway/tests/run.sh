#!/bin/bash
# Runs the tests in a virtual environment under target/. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")"
venv=../../../target/gateway-venv
if ! cmp -s requirements.txt "$venv/requirements.txt"; then
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement requirements.txt
  cp requirements.txt "$venv"
fi
node/install.sh
exec "$venv/bin/python" -m pytest "$@"
