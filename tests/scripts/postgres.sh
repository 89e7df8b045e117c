#!/bin/bash
# A throw-away PostgreSQL on a free port of 127.0.0.1, as root or not.
#   postgres.sh hold        starts one, prints its folder and URL, and removes it when standard input closes
#   postgres.sh hold URL    the same, as a streaming standby of the server at that URL
#   postgres.sh start DIR   starts it again on the same port
#   postgres.sh stop DIR    shuts it down
#   postgres.sh kill DIR    ends it without a checkpoint, so that the next start is a crash recovery
set -euo pipefail

for bin in $(printf '%s\n' /usr/lib/postgresql/*/bin /usr/pgsql-*/bin | sort -V); do PATH=$bin:$PATH; done
command -v initdb >/dev/null || { echo "PostgreSQL is missing: install the package postgresql" >&2; exit 1; }
unset "${!PG@}"

# PostgreSQL refuses to run as root.
as_owner() {
  if [ "$(id -u)" = 0 ]; then setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "$@"; else "$@"; fi
}
control() { (cd "$dir" && as_owner pg_ctl -D data -s -t 300 "$@" </dev/null >&2); }
start() { control -l log -o "-p $(cat "$dir/port")" start; }

copy() { (cd "$dir" && as_owner pg_basebackup -D data -d "$1" --write-recovery-conf --checkpoint fast --no-sync); }

create() {
  echo pg-s3cret >"$dir/password"
  chmod 644 "$dir/password"
  # MD5, because SCRAM takes a debug build a long time for each connection.
  (cd "$dir" && as_owner initdb -D data -U tagward --pwfile password -A md5 -E UTF8 --locale C.UTF-8 --no-sync >/dev/null)
  cat >>"$dir/data/postgresql.conf" <<CONF
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
max_connections = 300
fsync = ${TAGWARD_TEST_FSYNC:-off}
wal_keep_size = 256MB
wal_retrieve_retry_interval = 100ms
CONF
}

start_on_free_port() {
  # Below the ports that the system hands out, so that nothing takes this one while the server is stopped.
  for _ in $(seq 20); do
    echo $((20000 + RANDOM % 12000)) >"$dir/port"
    start 2>/dev/null && return
  done
  cat "$dir/log" >&2
  return 1
}

dir=${2:-}
case ${1:-} in
  hold)
    dir=$(mktemp -d /tmp/tagward-postgres.XXXXXX)
    trap 'control -m immediate stop 2>/dev/null || true; rm -rf "$dir"' EXIT
    [ "$(id -u)" != 0 ] || chown nobody "$dir"
    if [ -n "${2:-}" ]; then copy "$2"; else create; fi
    start_on_free_port
    echo "$dir postgres://tagward:pg-s3cret@127.0.0.1:$(cat "$dir/port")/postgres"
    cat >/dev/null
    ;;
  start) start ;;
  stop) control -m fast stop ;;
  kill) control -m immediate stop ;;
  *) echo "usage: $0 hold [URL] | start DIR | stop DIR | kill DIR" >&2; exit 2 ;;
esac
