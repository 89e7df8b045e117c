#!/bin/bash
# Sourced by the script that checks a Debian package, whose first argument is the package. It needs root.
# It runs that script again on overlays of /etc, /usr and /var and in a network of its own, so the machine stays as it is.
self=$(realpath "$0") package=$(realpath -e "$1")
name=$(dpkg-deb --field "$package" Package)
if [ $# = 1 ]; then
  ((EUID == 0)) || exec sudo "$self" "$package"
  [ ! -e "/var/lib/$name" ] || { echo "Use a machine on which $name has never been installed." >&2; exit 1; }
  work=$(mktemp -d)
  trap 'rmdir "$work"' EXIT
  unshare --mount --net "$self" "$package" "$work"
  exit
fi

mount -t tmpfs -o mode=755 none "$2"
cd "$2" || exit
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
trap 'echo "${0##*/}: line $LINENO failed: $BASH_COMMAND" >&2' ERR

unit=/lib/systemd/system/$name.service
setting() { sed -n "s/^$1=//p" "$unit"; }
# Slim images have dpkg leave out manual pages.
install_it() { dpkg --path-include='*' --install "$package"; }
