#!/bin/bash
# Installs the programs that the tests start, where they are missing, or says exactly what to install.
#   install-servers.sh [samba | 389 | chromium | gateway | package | node | valgrind | cmake]
set -euo pipefail
shopt -s nullglob
PATH=$PATH:/usr/sbin$(printf ':%s' /usr/lib/postgresql/*/bin)

# A program, and the Debian packages that give it.
needs=("initdb postgresql" "psql postgresql-client" "pgbouncer pgbouncer" "slapd slapd" "ldapadd ldap-utils"
  "openssl openssl" "curl curl" "faketime faketime" "sqlite3 sqlite3" "haproxy haproxy" "promtool prometheus")
[ "${1:-}" != samba ] || needs=("samba samba-ad-dc samba-ad-provision" "ldapadd ldap-utils" "openssl openssl" "ip iproute2")
[ "${1:-}" != 389 ] || needs=("ns-slapd 389-ds-base" "certutil libnss3-tools" "ldapadd ldap-utils" "openssl openssl")
[ "${1:-}" != chromium ] || needs=("chromium chromium" "chromedriver chromium-driver" "python3 python3")
[ "${1:-}" != gateway ] || needs=("slapd slapd" "ldapadd ldap-utils" "openssl openssl" "node nodejs" "npm npm"
  "promtool prometheus")
[ "${1:-}" != package ] || needs=("lintian lintian" "systemd-analyze systemd" "ip iproute2" "curl curl")
[ "${1:-}" != node ] || needs=("node nodejs")
[ "${1:-}" != valgrind ] || needs=("valgrind valgrind" "pkg-config pkgconf" "c++ g++" "openssl openssl")
[ "${1:-}" != cmake ] || needs=("cmake cmake" "python3 python3")

missing=()
for need in "${needs[@]}"; do
  read -ra words <<<"$need"
  command -v "${words[0]}" >/dev/null || missing+=("${words[@]:1}")
done
[ "${1:-}" != gateway ] || python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
((${#missing[@]})) || exit 0

root=()
((EUID == 0)) || root=(sudo --non-interactive)
if ! command -v apt-get >/dev/null || ! "${root[@]}" true 2>/dev/null; then
  echo "The tests need more programs. On Debian or Ubuntu, run:" >&2
  echo "  sudo apt-get install --no-install-recommends ${missing[*]}" >&2
  exit 1
fi
# The tests bring their own directory, so the package need not make one.
echo 'slapd slapd/no_configuration boolean true' | "${root[@]}" debconf-set-selections
"${root[@]}" apt-get update -qq
"${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install -y -qq --no-install-recommends "${missing[@]}"
