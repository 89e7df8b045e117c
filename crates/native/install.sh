#!/bin/bash
# Lays out the library that Cargo has built, with its header and its pkg-config file, under a prefix such as /usr/local.
#   install.sh target/release PREFIX
set -euo pipefail
[ $# = 2 ] || { echo "usage: $0 BUILD_FOLDER PREFIX" >&2; exit 2; }
built=$1 prefix=$2 crate=$(dirname "$0")
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$crate/../../Cargo.toml")

install -D --compare --mode 644 --target-directory "$prefix/include" "$crate/include/tagward.h"
install -D --compare --mode 644 --target-directory "$prefix/lib" "$built/libtagward.a"
install --compare --mode 644 "$built/libtagward.so" "$prefix/lib/libtagward.so.1"
ln --symbolic --force libtagward.so.1 "$prefix/lib/libtagward.so"
# The prefix is relative to this file, so that the folder can be moved.
install -D --mode 644 /dev/stdin "$prefix/lib/pkgconfig/tagward.pc" <<PC
prefix=\${pcfiledir}/../..
libdir=\${prefix}/lib
includedir=\${prefix}/include

Name: tagward
Description: A mirror of tagward's policy, which decides inside an OPC UA server
Version: $version
Cflags: -I\${includedir}
Libs: -L\${libdir} -ltagward
Libs.private: -lpthread -ldl -lrt -lm
PC
