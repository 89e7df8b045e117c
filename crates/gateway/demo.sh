#!/bin/bash
# Serves the demo plant: the service, and the gateway in front of it, until Ctrl-C. Arguments go to the gateway.
set -euo pipefail
cd "$(dirname "$0")/../.."

# In a process group of its own, the service outlasts Ctrl-C until the gateway has closed its sessions.
set -m
coproc service { exec target/debug/tagward demo --json; }
set +m
pid=$!
trap 'kill "$pid"; wait "$pid"' EXIT
trap : INT
read -r facts <&"${service[0]}"
fact() { sed -E "s/.*\"$1\":\"([^\"]*)\".*/\1/" <<<"$facts"; }

cat <<TEXT
Users: olga (line 1), omar (line 2), erik (engineer), sara (supervisor), uma (utilities), carl (contractor)
Password: $(fact password)
To change the policy or read the audit trail: export TAGWARD_URL=$(fact url) TAGWARD_KEY=$(fact admin_key)

TEXT
TAGWARD_URL=$(fact url) TAGWARD_KEY=$(fact gateway_key) \
  target/debug/tagward-gateway --pki target/gateway-pki --zone ControlRoom "$@"
