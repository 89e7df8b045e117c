#!/bin/bash
# Provisions, starts and seeds an Active Directory (Samba, its LDAP and RPC services only) in the empty directory DIR.
#   samba.sh DIR NAME ADDRESS      the forest NAME.example.test, with its controller on a loopback ADDRESS
# Samba's ports are fixed and it is left running, so this is only for test-ad.sh, whose namespaces hold and end it.
set -euo pipefail
PATH=$PATH:/usr/sbin
D=$1 NAME=$2 ADDRESS=$3 PW='Passw0rd!'
REALM=$NAME.example.test B=DC=$NAME,DC=example,DC=test
CONF=$D/etc/smb.conf
export LDAPTLS_CACERT=$D/tls/ca.pem
A=(-x -H "ldaps://$ADDRESS" -D "Administrator@$REALM" -w "$PW")
cd "$D"
mkdir etc tls run log

# Our own certificate: Samba's generated one names only DC1.corp.example.test.
EC='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30'
openssl req -x509 $EC -subj /CN=test-ca -keyout tls/ca.key -out tls/ca.pem 2>/dev/null
openssl req -x509 $EC -subj /CN=localhost -CA tls/ca.pem -CAkey tls/ca.key -keyout tls/srv.key -out tls/srv.pem \
  -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth \
  -addext subjectAltName=DNS:localhost,IP:127.0.0.1,IP:$ADDRESS 2>/dev/null
chmod 600 tls/srv.key

cat > "$CONF" <<CONF
[global]
  netbios name = DC1
  realm = ${REALM^^}
  workgroup = ${NAME^^}
  server role = active directory domain controller
  server services = ldap rpc
  dcerpc endpoint servers = lsarpc
  interfaces = $ADDRESS/8
  bind interfaces only = yes
  private dir = $D/private
  binddns dir = $D/bind-dns
  state directory = $D/state
  cache directory = $D/cache
  lock directory = $D/run
  pid directory = $D/run
  ncalrpc dir = $D/run/ncalrpc
  winbindd socket directory = $D/run/winbindd
  log file = $D/log/%m.log
  tls cafile = $D/tls/ca.pem
  tls certfile = $D/tls/srv.pem
  tls keyfile = $D/tls/srv.key
  # SYSVOL's ACLs go to a tdb, so the file system needs no security.* xattrs.
  vfs objects = dfs_samba4 acl_xattr xattr_tdb
  xattr_tdb:file = $D/state/xattr.tdb
[sysvol]
  path = $D/state/sysvol
  read only = no
[netlogon]
  path = $D/state/sysvol/$REALM/scripts
  read only = no
CONF
mkdir -p private state cache bind-dns
# This is samba-tool without the step that sets the owners of SYSVOL, which LDAP does not need and only root can do.
SAMBA_TOOL='import sys, samba.provision
from samba.netcmd.main import cmd_sambatool
samba.provision.setsysvolacl = lambda *_, **__: None
sys.exit(cmd_sambatool()._run("samba-tool", *sys.argv[1:]))'
/usr/bin/python3 -c "$SAMBA_TOOL" domain provision -s "$CONF" --targetdir="$D" --realm="${REALM^^}" --domain="${NAME^^}" \
  --server-role=dc --dns-backend=NONE --host-name=dc1 --host-ip="$ADDRESS" --adminpass="$PW" \
  >provision.log 2>&1 || { tail -20 provision.log >&2; exit 1; }

samba -s "$CONF" -F --debug-stdout --no-process-group -M single </dev/null >samba.log 2>&1 &
server=$!
until ldapsearch "${A[@]}" -s base -b "$B" 1.1 >/dev/null 2>&1; do
  if ! kill -0 "$server" 2>/dev/null || ((SECONDS > 600)); then cat samba.log >&2; exit 1; fi
  sleep .1
done

UPW=$(printf '"%s"' "$PW" | iconv -t UTF-16LE | base64)
ou()    { printf 'dn: OU=%s,%s\nobjectClass: organizationalUnit\n\n' "$1" "$B"; }
user()  { printf 'dn: CN=%s,OU=People,%s\nobjectClass: user\nsAMAccountName: %s\nuserPrincipalName: %s\nunicodePwd:: %s\nuserAccountControl: %s\n%s\n\n' "$1" "$B" "$2" "$2@$REALM" "$UPW" "${3:-512}" "${4:-}"; }
group() { printf 'dn: %s,%s\nobjectClass: group\nsAMAccountName: %s\ngroupType: %s\n' "$1" "$B" "$2" "$3"; shift 3; printf "member: %s,$B\n" "$@"; echo; }
SEC=-2147483646; DIST=2   # global security group, global distribution group
{
  printf 'dn: %s\nchangetype: modify\nreplace: lockoutThreshold\nlockoutThreshold: 3\n\n' "$B"
  for o in People Groups Contractors; do ou $o; done
  for u in svc alice bob mallory; do user $u $u; done
  user 'Doe\, John (Ops)' jdoe
  user disabled disabled 514
  user expired expired 512 'accountExpires: 130000000000000000'
  group CN=Operators,OU=Groups operators $SEC CN=alice,OU=People CN=disabled,OU=People CN=expired,OU=People 'CN=Doe\, John (Ops),OU=People'
  group CN=Plant,OU=Groups plant $SEC CN=Operators,OU=Groups
  group CN=Newsletter,OU=Groups newsletter $DIST CN=alice,OU=People
  group CN=ViaNewsletter,OU=Groups vianewsletter $SEC CN=Newsletter,OU=Groups
  group CN=AllStaff,OU=Groups allstaff $SEC 'CN=Domain Users,CN=Users'
  group CN=Admins,OU=Groups admins $SEC CN=bob,OU=People
  group CN=Admins,OU=Contractors admins-ext $SEC CN=mallory,OU=People
  group CN=CycleA,OU=Groups cyclea $SEC CN=bob,OU=People
  group CN=CycleB,OU=Groups cycleb $SEC CN=CycleA,OU=Groups
  printf 'dn: CN=CycleA,OU=Groups,%s\nchangetype: modify\nadd: member\nmember: CN=CycleB,OU=Groups,%s\n' "$B" "$B"
} > seed.ldif
ldapadd "${A[@]}" -f seed.ldif >/dev/null
