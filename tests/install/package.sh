#!/bin/bash
# Installs the Debian package, does the main job as its unit would, and removes it. It needs root.
#   package.sh PACKAGE
set -euo pipefail
. "$(dirname "$0")/isolated.sh"

start() {
  read -ra command <<<"$(setting ExecStart)"
  "${as_service[@]}" "${command[@]}" &
  /usr/bin/tagward ready --wait 1m
}
stop() { kill $! && wait $!; }

install_it
[ "$(stat -c '%U:%G %a' /etc/tagward /var/lib/tagward | xargs)" = 'root:tagward 750 tagward:tagward 700' ]
[ -L /etc/systemd/system/multi-user.target.wants/tagward.service ]
zgrep -q 'authorization service' /usr/share/man/man1/tagward.1.gz
bash -c '. /usr/share/bash-completion/completions/tagward && complete -p tagward'
systemd-analyze verify --man=no $unit
# The exposure is out of 100.
systemd-analyze security --offline=true --threshold=15 $unit | tail -1

as_service=(setpriv --reuid "$(setting User)" --regid "$(setting Group)" --clear-groups --no-new-privs --bounding-set -all)
export TAGWARD_URL=http://127.0.0.1:8470
start
key=$("${self%/*}/main-job.sh" "${as_service[@]}" env TAGWARD_CONFIG=/etc/tagward/tagward.toml /usr/bin/tagward)
stop

echo '# Changed here.' >>/etc/tagward/tagward.toml
install_it
dpkg --remove tagward
[ ! -e /usr/bin/tagward ]
grep -q 'Changed here' /etc/tagward/tagward.toml
dpkg --purge tagward
[ ! -e /etc/tagward ]
[ ! -L /etc/systemd/system/multi-user.target.wants/tagward.service ]

install_it
start
TAGWARD_KEY=$key /usr/bin/tagward export | grep group:operators
stop
echo "$package does the main job, and its data outlives it."
