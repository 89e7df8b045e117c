#!/bin/bash
# Does the gateway's main job in front of asyncua's sample server: discover, a policy, a write and a refused write.
#   gateway-job.sh FOLDER COMMAND...    FOLDER has the example gateway.toml; COMMAND is `tagward-gateway` with that file
# The service and asyncua are those that `make test-gateway` uses.
set -euo pipefail
built=$(realpath "$(dirname "$0")/../../target") folder=$1 gateway=("${@:2}")
PATH=$built/gateway-venv/bin:$PATH
unset "${!TAGWARD_@}"
work=$(mktemp -d)
trap 'jobs -pr | xargs -r kill; wait; rm -rf "$work"' EXIT
cd "$work"

# Runs a command until it succeeds, for as long as the server that was started last runs.
await() { until "$@" >/dev/null 2>&1; do kill -0 $!; sleep .2; done; }
fact() { sed -E "s/.*\"$1\":\"([^\"]*)\".*/\1/" facts; }

"$built/debug/tagward" demo --json --listen 127.0.0.1:0 >facts &
await test -s facts
upstream=opc.tcp://127.0.0.1:$(python -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
uaserver --url "$upstream" --populate >/dev/null 2>&1 &
await uals --url "$upstream"

fact gateway_key >"$folder/key"
sed -i -E -e "s|^#url = \[.*|url = [\"$(fact url)\"]|; s|^#url = .*|url = \"$upstream\"|; s/^#(cluster|namespace)/\1/" \
  -e 's/^#listen.*/listen = "127.0.0.1:0"/; s/^#security.*/security = "none"/' "$folder/gateway.toml"
"${gateway[@]}" discover | sed 's|^grants:.*|grants: [{to: "user:olga", at: press, allow: [Operator]}, {to: "user:carl", at: press, allow: [ReadOnly]}]|' |
  TAGWARD_URL=$(fact url) TAGWARD_KEY=$(fact admin_key) "$built/debug/tagward" apply --yes - >/dev/null
"${gateway[@]}" >endpoints &
await test -s endpoints

read -r url _ <endpoints
as() { "$2" --url "$url" --user "$1" --password "$(fact password)" --path 0:Objects,2:MyObject,2:MyWritableVariable "${@:3}" 2>&1; }
as olga uawrite --datatype double 42 >/dev/null
[[ $(as carl uawrite --datatype double 99) == *BadUserAccessDenied* ]]
[[ $(as carl uaread) == *42.0* ]]
kill $!
wait $!
