#!/bin/bash
# Serves an empty OpenLDAP on 127.0.0.1 until standard input closes, so that it ends with its test however that ends.
#   slapd.sh DIR LDAP_PORT LDAPS_PORT CERT KEY [LINE OF slapd.conf]...
# Prints "ready" once it listens, or "taken" if another process has one of the ports. Root or not.
set -euo pipefail
PATH=$PATH:/usr/sbin
home=$1 urls="ldap://127.0.0.1:$2 ldaps://127.0.0.1:$3" cert=$4 key=$5
shift 5
command -v slapd >/dev/null || { echo "OpenLDAP is missing: apt-get install slapd ldap-utils"; exit 1; }

cd "$home"
mkdir -p db
cat >slapd.conf <<CONF
$(printf 'include /etc/ldap/schema/%s.schema\n' core cosine nis inetorgperson)
modulepath /usr/lib/ldap
$(printf 'moduleload %s\n' back_mdb memberof ppolicy)
TLSCertificateFile $cert
TLSCertificateKeyFile $key
# As on Windows, a bind with an empty password succeeds.
allow bind_anon_dn
threads 4
database mdb
suffix "dc=example,dc=test"
rootdn "cn=admin,dc=example,dc=test"
rootpw Passw0rd!
directory $home/db
maxsize 268435456
dbnosync
index objectClass,uid,cn,member,uniqueMember,memberUid,entryUUID eq
$(printf '%s\n' "$@")
access to attrs=userPassword by anonymous auth by * none
access to * by users read by anonymous auth
# Takes a deleted entry out of its groups before the delete is answered.
overlay memberof
memberof-refint true
overlay ppolicy
ppolicy_default "cn=default,ou=policies,dc=example,dc=test"
ppolicy_use_lockout
CONF

# With -d it stays in the foreground and logs to standard error.
: >slapd.log
slapd -f slapd.conf -h "$urls" -d none </dev/null >>slapd.log 2>&1 &
server=$!
until grep -q 'slapd starting' slapd.log; do
  if ! kill -0 "$server" 2>/dev/null; then
    if grep -q 'Address already in use' slapd.log; then echo taken; else tr '\n' ' ' <slapd.log; fi
    exit 1
  fi
  sleep .02
done
trap 'kill -KILL "$server"; wait "$server" 2>/dev/null; rm -rf "$home"' EXIT
echo ready
read -r _ || true
