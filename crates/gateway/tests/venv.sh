#!/bin/bash
# Installs requirements.txt in a virtual environment under target/, unless it is there, and prints the path of its Python.
set -euo pipefail
cd "$(dirname "$0")"
venv=$(realpath -m ../../../target/gateway-venv)
if ! cmp -s requirements.txt "$venv/requirements.txt"; then
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement requirements.txt >&2
  cp requirements.txt "$venv"
fi
echo "$venv/bin/python"
