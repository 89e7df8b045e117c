#!/bin/bash
# Does the main job against a service on the embedded store: a user, a policy, an Allow and a refusal.
#   main-job.sh COMMAND...     COMMAND is `tagward` with the service's settings; TAGWARD_URL is the service.
# Prints the admin key.
set -euo pipefail
tagward=("$@")

# Fails unless standard input holds the text.
has() {
  local answer
  answer=$(cat)
  [[ $answer == *"$1"* ]] || { echo "expected $1 in: ${answer:0:500}" >&2; return 1; }
}
get() { curl --noproxy '*' -fsS "$TAGWARD_URL/$1" "${@:2}"; }
ask() { get "v1/$1" -H "Authorization: Bearer $gateway" -d "$2"; }

admin=$("${tagward[@]}" keys create ops --role admin)
gateway=$("${tagward[@]}" keys create line-1 --role gateway)
echo secret | "${tagward[@]}" users add olga --group operators --password-stdin >&2
cat >brewery.yaml <<POLICY
cluster: brewery
namespaces: [{name: uns, kind: equipment}]
grants: [{to: "group:operators", at: uns/brewing/line-1, allow: [Operator]}]
POLICY
TAGWARD_KEY=$admin "${tagward[@]}" apply --yes brewery.yaml | has 'Installed generation 1'
ask sessions '{"cluster": "brewery", "id": "s1", "user": "olga", "password": "secret"}' | has '"operators"'
ask authorize '{"session": "s1", "operation": "Write", "scope": "uns/brewing/line-1/kettle"}' | has '"verdict":"Allow"'
ask authorize '{"session": "s1", "operation": "Write", "scope": "uns/brewing/line-2/kettle"}' | has '"reason":"no_grant"'
get console/sign-in | has console.css
get console/assets/console.css | has color-scheme
echo "$admin"
