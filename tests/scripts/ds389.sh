#!/bin/bash
# Serves an empty 389 Directory Server on 127.0.0.1 until standard input closes, as slapd.sh does for OpenLDAP.
#   ds389.sh DIR LDAP_PORT LDAPS_PORT CERT KEY
# Prints "ready" once it listens, or "taken" if another process has one of the ports. Root or not.
# The instance is made from the package's template, because `dscreate` writes outside DIR.
set -euo pipefail
PATH=$PATH:/usr/sbin
home=$1 port=$2 secure_port=$3 cert=$4 key=$5
suffix=dc=example,dc=test
command -v ns-slapd >/dev/null || { echo "389 Directory Server is missing: apt-get install 389-ds-base"; exit 1; }

cd "$home"
mkdir -p schema db
cp /etc/dirsrv/config/{certmap,slapd-collations}.conf .
cp /etc/dirsrv/schema/99user.ldif schema
openssl pkcs12 -export -in "$cert" -inkey "$key" -name Server-Cert -passout pass: -out server.p12
certutil -N -d . --empty-password
pk12util -i server.p12 -d . -W '' >/dev/null

listen="nsslapd-listenhost: 127.0.0.1\nnsslapd-securelistenhost: 127.0.0.1\nnsslapd-secureport: $secure_port"
sed -e "s|%schema_dir%|$home/schema|; s|%db_\(home_\)\?dir%|$home/db|; s|%[a-z]*_dir%|$home|; s|%ldapi%|$home/socket|" \
  -e "s|%ldapi_[a-z]*%|off|; s|%db_lib%|bdb|; s|%fqdn%|localhost|; s|%ds_user%|$(id -un)|; s|%ds_suffix%|$suffix|" \
  -e "s|%rootdn%|cn=admin,$suffix|; s|%ds_passwd%|{CLEAR}Passw0rd!|" \
  -e "s|%ds_port%|$port\n$listen\nnsslapd-security: on\nnsslapd-threadnumber: 4\npasswordStorageScheme: SSHA256|" \
  -e "s|^nsslapd-mode: 600|&\nnsslapd-cache-autosize: 0\nnsslapd-dbcachesize: 10000000|" \
  /usr/share/dirsrv/data/template-dse.ldif >dse.ldif
cat >>dse.ldif <<LDIF
dn: cn=userRoot,cn=ldbm database,cn=plugins,cn=config
objectClass: extensibleObject
objectClass: nsBackendInstance
cn: userRoot
nsslapd-suffix: $suffix

dn: cn="$suffix",cn=mapping tree,cn=config
objectClass: extensibleObject
objectClass: nsMappingTree
cn: $suffix
nsslapd-state: backend
nsslapd-backend: userRoot

LDIF

# With -d it stays in the foreground and logs to standard error. The number is the default level of logging.
: >server.log
ns-slapd -D "$home" -i "$home/pid" -d 266354688 </dev/null >>server.log 2>&1 &
server=$!
until grep -q 'slapd started' server.log; do
  if ! kill -0 "$server" 2>/dev/null; then
    if grep -q 'PR_Bind' server.log; then echo taken; else tr '\n' ' ' <server.log; fi
    exit 1
  fi
  sleep .05
done
trap 'kill -KILL "$server"; wait "$server" 2>/dev/null; rm -rf "$home" "/dev/shm/sem.${home##*/}.stats"' EXIT
echo ready
read -r _ || true
