#!/bin/bash
# What the administrator does in the tests that run under with-demo.sh.
#   demo-admin.sh policy [GRANT...]   installs the sample policy with more grants, each the inside of one row
#   demo-admin.sh revoke              denies olga everything
#   demo-admin.sh recorded TEXT...    waits until one record of the audit trail, in JSON, holds every text
#   demo-admin.sh ARGUMENT...         runs tagward
set -euo pipefail
export TAGWARD_KEY=$DEMO_ADMIN_KEY

# The kettle's setpoint also gets an id. The policy's own tests are left out, because a grant may contradict them.
policy_with() {
  while IFS= read -r line && [ "$line" != tests: ]; do
    [[ $line != *line-1/kettle/setpoint\} ]] || line="${line%\}}, id: 'ns=2;i=7'}"
    echo "$line"
    if [ "$line" = grants: ] && (($#)); then printf '  - {%s}\n' "$@"; fi
  done <"$(dirname "$0")/../../crates/cli/demo/brewery.yaml"
}

case $1 in
  policy)
    shift
    said=$(policy_with "$@" | tagward apply --yes - 2>&1) || { echo "$said" >&2; exit 1; }
    ;;
  revoke) "$0" policy 'to: "user:olga", at: /, deny: [All]' ;;
  recorded)
    shift
    while ((SECONDS < 60)); do
      records=$(tagward audit --json --all)
      for text; do records=$(grep -F -- "$text" <<<"$records" || true); done
      [ -z "$records" ] || exit 0
      sleep 0.2
    done
    echo "No audit record holds: $*. The newest are:" >&2
    tagward audit --json --limit 10 >&2
    exit 1
    ;;
  *) tagward "$@" ;;
esac
