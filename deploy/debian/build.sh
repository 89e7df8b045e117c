#!/bin/bash
# Packs a tagward or tagward-gateway binary of this machine's architecture into a Debian package, and prints the package's path.
#   build.sh BINARY FOLDER
# The maintainer is whoever builds it: DEBFULLNAME and DEBEMAIL, or else git's user.
set -euo pipefail
[ $# = 2 ] || { echo "usage: $0 BINARY FOLDER" >&2; exit 2; }
for tool in dpkg-shlibdeps strip; do
  command -v $tool >/dev/null || { echo "$tool is missing: apt-get install dpkg-dev" >&2; exit 1; }
done
binary=$(realpath -e "$1") out=$(realpath -m "$2")
cd "$(dirname "$0")/../.."
umask 022

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
program=$("$binary" --version | cut -d' ' -f1)
root=$work/debian/$program
share=$root/usr/share doc=$root/usr/share/doc/$program
# To dpkg, only a tilde makes 1.0.0-rc.1 older than 1.0.0.
version=$("$binary" --version | cut -d' ' -f2 | tr - '~')
architecture=$(dpkg --print-architecture)
name=${DEBFULLNAME:-$(git config user.name || id -un)}
address=${DEBEMAIL:-$(git config user.email || echo "$(id -un)@$(uname -n)")}
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

# Writes standard input to a file, making its folder.
put() { install -D -m 644 /dev/stdin "$1"; }

install -D "$binary" "$root/usr/bin/$program"
strip --remove-section=.comment "$root/usr/bin/$program"
if [ "$program" = tagward ]; then
  debian=deploy/debian crate=crates/cli settings=tagward.toml
  put "$share/tagward/roles.sql" <deploy/postgres/roles.sql
  "$binary" completions bash | put "$share/bash-completion/completions/tagward"
  "$binary" completions zsh | put "$share/zsh/vendor-completions/_tagward"
  "$binary" completions fish | put "$share/fish/vendor_completions.d/tagward.fish"
  "$binary" manual "$share/man/man1" >/dev/null
else
  debian=deploy/debian/gateway crate=crates/gateway settings=gateway.toml
  {
    printf '.TH TAGWARD-GATEWAY 1\n.SH NAME\ntagward-gateway \\- govern an existing OPC UA server\n.SH DESCRIPTION\n.nf\n'
    "$binary" --help | fold -sw 70 | sed 's/\\/\\e/g; s/^/\\\&/'
  } | put "$share/man/man1/$program.1"
fi
put "$root/etc/$program/$settings" <"deploy/$settings"
put "$root/lib/systemd/system/$program.service" <"$debian/$program.service"
gzip -9n "$share"/man/man1/*

# Laid out as in the checkout, so that the manual's links hold.
mkdir -p "$doc"
cp -r --parents --no-preserve=mode README.md docs deploy/{tagward.toml,gateway.toml,postgres,haproxy,prometheus,grafana} "$doc"
{
  cat LICENSE-MIT
  echo
  echo "Or, as you choose, the Apache License 2.0: see /usr/share/common-licenses/Apache-2.0."
  echo "The notices of the libraries in the binary are in third-party-licences.gz."
} | put "$doc/copyright"
deploy/notices/generate.sh "$crate" | gzip -9n | put "$doc/third-party-licences.gz"
printf '%s (%s) unstable; urgency=medium\n\n  * Package version %s.\n\n -- %s <%s>  %s\n' \
  "$program" "$version" "$version" "$name" "$address" "$(date -uRd "@$SOURCE_DATE_EPOCH")" | gzip -9n | put "$doc/changelog.gz"

size=$(du -sk --apparent-size "$root" | cut -f1)
install -D -t "$root/DEBIAN" "$debian"/{postinst,prerm,postrm}
echo "/etc/$program/$settings" >"$root/DEBIAN/conffiles"
(cd "$root" && find lib usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum >DEBIAN/md5sums)
# dpkg-shlibdeps works only in what looks like a source package.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/$program")
control=$(<"$debian/control")
control=${control/@VERSION@/"$version"}
control=${control/@ARCHITECTURE@/"$architecture"}
control=${control/@MAINTAINER@/"$name <$address>"}
control=${control/@SIZE@/"$size"}
echo "${control/@LIBRARIES@/"${libraries#*=}"}" >"$root/DEBIAN/control"

mkdir -p "$out"
package=$out/${program}_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zxz --build "$root" "$package" >&2
echo "$package"
