#!/bin/bash
# Installs the locked node-opcua into target/gateway-node, unless it is there.
set -euo pipefail
cd "$(dirname "$0")"
modules=../../../../target/gateway-node
cmp -s package-lock.json "$modules/installed.json" && exit
mkdir -p "$modules"
cp package.json package-lock.json "$modules"
npm ci --prefix "$modules" --ignore-scripts --no-audit --no-fund --loglevel error
cp package-lock.json "$modules/installed.json"
