# shellcheck shell=bash
# What building any of the Debian packages takes. Scripts source this file from the checkout's root.
# The maintainer is whoever builds it: DEBFULLNAME and DEBEMAIL, or else git's user.

for tool in dpkg-shlibdeps strip; do
  command -v $tool >/dev/null || { echo "$tool is missing: apt-get install dpkg-dev" >&2; exit 1; }
done
umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
architecture=$(dpkg --print-architecture)
maintainer="${DEBFULLNAME:-$(git config user.name || id -un)} <${DEBEMAIL:-$(git config user.email || echo "$(id -un)@$(uname -n)")}>"
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

# Writes standard input to a file, making its folder.
put() { install -D -m 644 /dev/stdin "$1"; }

# Adds the licences and the changelog to the files in $work/debian/NAME, packs them, and prints the package's path.
#   pack NAME VERSION CONTROL_FILE CRATE_FOLDER OUTPUT_FOLDER [BINARY]
# The package depends on the shared libraries that BINARY needs.
pack() {
  # To dpkg, only a tilde makes 1.0.0-rc.1 older than 1.0.0.
  local name=$1 version=${2//-/\~} crate=$4 out=$5 binary=${6:-} control size libraries=
  local root=$work/debian/$name
  local doc=$root/usr/share/doc/$name package=$out/${name}_${version}_$architecture.deb
  {
    cat LICENSE-MIT
    echo
    echo "Or, as you choose, the Apache License 2.0: see /usr/share/common-licenses/Apache-2.0."
    echo "The notices of the libraries in the binary are in third-party-licences.gz."
  } | put "$doc/copyright"
  deploy/notices/generate.sh "$crate" | gzip -9n | put "$doc/third-party-licences.gz"
  printf '%s (%s) unstable; urgency=medium\n\n  * Package version %s.\n\n -- %s  %s\n' \
    "$name" "$version" "$version" "$maintainer" "$(date -uRd "@$SOURCE_DATE_EPOCH")" | gzip -9n | put "$doc/changelog.gz"

  size=$(du -sk --apparent-size --exclude DEBIAN "$root" | cut -f1)
  (cd "$root" && find . -type f ! -path './DEBIAN/*' ! -path './etc/*' -printf '%P\0' | LC_ALL=C sort -z | xargs -0 md5sum) |
    put "$root/DEBIAN/md5sums"
  # dpkg-shlibdeps works only in what looks like a source package.
  touch "$work/debian/control"
  [ -z "$binary" ] || libraries=$(cd "$work" && dpkg-shlibdeps -O "$binary")
  control=$(<"$3")
  control=${control//@VERSION@/"$version"}
  control=${control/@ARCHITECTURE@/"$architecture"}
  control=${control/@MAINTAINER@/"$maintainer"}
  control=${control/@SIZE@/"$size"}
  echo "${control/@LIBRARIES@/"${libraries#*=}"}" >"$root/DEBIAN/control"

  mkdir -p "$out"
  dpkg-deb --root-owner-group -Zxz --build "$root" "$package" >&2
  echo "$package"
}
