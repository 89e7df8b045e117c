#!/bin/bash
# Installs the Debian package, does the main job as its unit would, and removes it. It needs root.
#   package.sh PACKAGE
# It works on overlays of /etc, /usr and /var and in a network of its own, so the machine stays as it is.
set -euo pipefail
self=$(realpath "$0") package=$(realpath -e "$1")
if [ $# = 1 ]; then
  ((EUID == 0)) || exec sudo "$self" "$package"
  [ ! -e /var/lib/tagward ] || { echo "Use a machine on which tagward has never been installed." >&2; exit 1; }
  work=$(mktemp -d)
  trap 'rmdir "$work"' EXIT
  unshare --mount --net "$self" "$package" "$work"
  exit
fi

mount -t tmpfs -o mode=755 none "$2"
cd "$2"
for folder in etc usr var; do
  mkdir -p "layers/$folder"/{upper,work}
  mount -t overlay none -o "lowerdir=/$folder,upperdir=$PWD/layers/$folder/upper,workdir=$PWD/layers/$folder/work" "/$folder"
done
# Hides the machine's own systemd from the package's scripts.
mount -t tmpfs none /run
ip link set lo up
umask 022
unset "${!TAGWARD_@}"
trap 'jobs -p | xargs -r kill' EXIT
trap 'echo "package.sh: line $LINENO failed: $BASH_COMMAND" >&2' ERR

unit=/lib/systemd/system/tagward.service
setting() { sed -n "s/^$1=//p" $unit; }
# Slim images have dpkg leave out manual pages.
install_it() { dpkg --path-include='*' --install "$package"; }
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
