#!/bin/bash
# Starts the forests CORP and IT in the empty directory DIR, and makes CORP trust IT. Only for test-ad.sh.
#   forests.sh DIR
set -euo pipefail
scripts=$(dirname "$(realpath "$0")")
mkdir "$1/corp" "$1/it"
"$scripts/samba.sh" "$1/it" it 127.0.0.2 &
second=$!
"$scripts/samba.sh" "$1/corp" corp 127.0.0.1
wait "$second"
/usr/bin/python3 "$scripts/trust.py" "$1/corp/etc/smb.conf" "$1/it/etc/smb.conf"
