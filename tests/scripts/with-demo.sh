#!/bin/bash
# Runs a command beside `tagward demo`, with its URL in TAGWARD_URL and a mirror's key in TAGWARD_KEY.
# The command can act as the administrator with demo-admin.sh, which is on its PATH.
#   with-demo.sh COMMAND [ARGUMENT...]
set -euo pipefail
[ $# -gt 0 ] || { echo "usage: $0 COMMAND [ARGUMENT...]" >&2; exit 2; }
scripts=$(realpath "$(dirname "$0")")
PATH=$scripts:$(realpath "${CARGO_TARGET_DIR:-$scripts/../../target}")/debug:$PATH
unset "${!TAGWARD_@}"

# On a busy machine, the default deadline would pass for an outage.
exec {facts}< <(TAGWARD_DATABASE__TIMEOUT=20s exec tagward demo --json --listen 127.0.0.1:0)
demo=$!
trap 'kill "$demo"; wait "$demo" || true' EXIT
read -r line <&"$facts"
fact() { sed -E "s/.*\"$1\":\"([^\"]*)\".*/\1/" <<<"$line"; }
TAGWARD_URL=$(fact url) TAGWARD_KEY=$(fact gateway_key) DEMO_ADMIN_KEY=$(fact admin_key) "$@"
