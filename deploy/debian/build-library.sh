#!/bin/bash
# Packs what `make libtagward` has built into the Debian packages libtagward1 and libtagward-dev, and prints their paths.
#   build-library.sh PREFIX FOLDER
set -euo pipefail
[ $# = 2 ] || { echo "usage: $0 PREFIX FOLDER" >&2; exit 2; }
prefix=$(realpath -e "$1") out=$(realpath -m "$2")
cd "$(dirname "$0")/../.."
. deploy/debian/common.sh
version=$(sed -n 's/^Version: //p' "$prefix/lib/pkgconfig/tagward.pc")
lib=lib/$(dpkg-architecture --query DEB_HOST_MULTIARCH)

root=$work/debian/libtagward1
put "$root/usr/$lib/libtagward.so.1" <"$prefix/lib/libtagward.so.1"
strip --strip-unneeded --remove-section=.comment "$root/usr/$lib/libtagward.so.1"
echo "libtagward 1 libtagward1 (>= ${version//-/\~})" | put "$root/DEBIAN/shlibs"
echo "activate-noawait ldconfig" | put "$root/DEBIAN/triggers"
pack libtagward1 "$version" deploy/debian/library/control crates/native "$out" "$root/usr/$lib/libtagward.so.1"

root=$work/debian/libtagward-dev
put "$root/usr/include/tagward.h" <"$prefix/include/tagward.h"
put "$root/usr/$lib/libtagward.a" <"$prefix/lib/libtagward.a"
strip --strip-debug --remove-section={.comment,.llvmbc,.llvmcmd} "$root/usr/$lib/libtagward.a"
ln --symbolic libtagward.so.1 "$root/usr/$lib/libtagward.so"
sed "s|^prefix=.*|prefix=/usr|; s|/lib\$|/$lib|" "$prefix/lib/pkgconfig/tagward.pc" | put "$root/usr/$lib/pkgconfig/tagward.pc"
# Laid out as in the checkout, so that the manual's links hold.
mkdir -p "$root/usr/share/doc/libtagward-dev"
cp -r --parents --no-preserve=mode docs/{c-and-dotnet,gateways}.md bindings/open62541/{plugin,example.c} \
  "$root/usr/share/doc/libtagward-dev"
pack libtagward-dev "$version" deploy/debian/library/control-dev crates/native "$out"
