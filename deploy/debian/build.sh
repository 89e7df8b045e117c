#!/bin/bash
# Packs a tagward or tagward-gateway binary of this machine's architecture into a Debian package, and prints the package's path.
#   build.sh BINARY FOLDER
set -euo pipefail
[ $# = 2 ] || { echo "usage: $0 BINARY FOLDER" >&2; exit 2; }
binary=$(realpath -e "$1") out=$(realpath -m "$2")
cd "$(dirname "$0")/../.."
. deploy/debian/common.sh

program=$("$binary" --version | cut -d' ' -f1)
root=$work/debian/$program
share=$root/usr/share doc=$root/usr/share/doc/$program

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

install -D -t "$root/DEBIAN" "$debian"/{postinst,prerm,postrm}
echo "/etc/$program/$settings" >"$root/DEBIAN/conffiles"
pack "$program" "$("$binary" --version | cut -d' ' -f2)" "$debian/control" "$crate" "$out" "$root/usr/bin/$program"
