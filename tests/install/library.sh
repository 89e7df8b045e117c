#!/bin/bash
# Installs libtagward's two Debian packages, builds and runs the manual's example with each library, and removes them.
# It needs root. The argument is the package libtagward1, and libtagward-dev lies beside it.
#   library.sh PACKAGE
set -euo pipefail
# shellcheck source=isolated.sh
. "$(dirname "$0")/isolated.sh"
checkout=${self%/*}/../.. packages=("$package" "${package/libtagward1_/libtagward-dev_}")

lintian --allow-root --fail-on error,warning "${packages[@]}"
dpkg --path-include='*' --install "${packages[@]}"
zgrep -q rustls /usr/share/doc/libtagward1/third-party-licences.gz
"$checkout/tests/scripts/code-block.sh" /usr/share/doc/libtagward-dev/docs/c-and-dotnet.md c >example.c
read -ra shared <<<"$(pkg-config --cflags --libs tagward)"
cc example.c -o shared "${shared[@]}"
cc example.c -o static -l:libtagward.a -lm
"$checkout/tests/scripts/with-demo.sh" ./shared

dpkg --purge libtagward-dev libtagward1
[ ! -e /usr/include/tagward.h ]
"$checkout/tests/scripts/with-demo.sh" ./static
echo "$package and its development files do the main job."
