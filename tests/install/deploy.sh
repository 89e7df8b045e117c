#!/bin/bash
# Validates the container, Compose and Kubernetes files, as far as that goes without a container engine.
set -euo pipefail
cd "$(dirname "$0")/../.."
tools=$(realpath -m "${CARGO_TARGET_DIR:-target}/deploy-tools")
[ -d "$tools" ] || python3 -m venv "$tools"
"$tools/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: -r tests/install/requirements.txt
PATH=$tools/bin:$PATH:/usr/sbin
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

hadolint deploy/container/{,gateway.}Dockerfile deploy/compose/openldap/Dockerfile
check-jsonschema --builtin-schema vendor.compose-spec deploy/compose/compose.yaml
kubernetes-validate --strict deploy/kubernetes/*.yaml
haproxy -c -f deploy/compose/haproxy.cfg
cp deploy/compose/openldap/* "$work"
(cd "$work" && slapadd -f slapd.conf -l people.ldif)

# These read the settings, and refuse any that is unknown or of the wrong type.
cargo build --locked --workspace --bins
sed -n 's/^    //p' deploy/kubernetes/settings.yaml >"$work/kubernetes.toml"
for settings in deploy/compose/tagward.toml "$work/kubernetes.toml"; do
  TAGWARD_DATABASE_URL=sqlite:$work/db "${CARGO_TARGET_DIR:-target}/debug/tagward" migrate --config "$settings"
done
