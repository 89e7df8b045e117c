#!/bin/bash
# Installs the gateway's Debian package, does its main job as its unit would, and removes it. It needs root.
#   gateway-package.sh PACKAGE
set -euo pipefail
# shellcheck source=isolated.sh
. "$(dirname "$0")/isolated.sh"

install_it
[ "$(stat -c '%U:%G %a' "/etc/$name" "/var/lib/$name" | xargs)" = "root:$name 750 $name:$name 700" ]
[ ! -L "/etc/systemd/system/multi-user.target.wants/$name.service" ]
zgrep -q discover "/usr/share/man/man1/$name.1.gz"
systemd-analyze verify --man=no "$unit"
# The exposure is out of 100.
systemd-analyze security --offline=true --threshold=15 "$unit" | tail -1

read -ra command <<<"$(setting ExecStart)"
"${self%/*}/gateway-job.sh" "/etc/$name" \
  setpriv --reuid "$(setting User)" --regid "$(setting Group)" --clear-groups --no-new-privs --bounding-set -all "${command[@]}"

install_it
dpkg --remove "$name"
[ ! -e "/usr/bin/$name" ]
grep -q '^cluster' "/etc/$name/gateway.toml"
dpkg --purge "$name"
[ ! -e "/etc/$name/gateway.toml" ]
[ -s "/var/lib/$name/pki/own/cert.der" ]
echo "$package does the main job, and its certificate outlives it."
