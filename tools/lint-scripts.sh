#!/bin/bash
# Lints the Python, shell and JavaScript files that were added after the release. Older ones came before these checks.
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/release.sh

# A file that was only moved is not new.
added=$(
  git -c core.quotePath=false diff --name-only --find-renames --diff-filter=A "$release"
  git -c core.quotePath=false ls-files --others --exclude-standard
)
python=() shell=() javascript=()
while IFS= read -r file; do
  [ -f "$file" ] || continue
  # Its name tells the language, or else its first line.
  case $file:$(head -c 80 "$file" | tr -d '\0' | sed -n '1{/^#!/p}') in
    *.py:* | *:*python*) python+=("$file") ;;
    *.sh:* | *:*[/\ ]sh | *:*[/\ ]sh\ * | *:*bash*) shell+=("$file") ;;
    *.js:* | *.[cm]js:* | *:*node*) javascript+=("$file") ;;
  esac
done <<<"$added"

status=0
if ((${#python[@]})); then
  tools/run.sh ruff check --no-cache "${python[@]}" || status=1
  tools/run.sh ruff format --no-cache --diff "${python[@]}" || status=1
fi
for file in "${python[@]}"; do
  case /$file in */tests/* | */test_*.py | */conftest.py) continue ;; esac
  # One at a time, because scripts in different folders may have the same name.
  tools/run.sh mypy --cache-dir "$target/mypy" --disallow-untyped-defs --ignore-missing-imports \
    --follow-imports silent "$file" || status=1
done
if ((${#shell[@]})); then
  tools/run.sh shellcheck --external-sources --source-path .:SCRIPTDIR "${shell[@]}" || status=1
fi
((${#javascript[@]} == 0)) || tests/scripts/install-servers.sh node
for file in "${javascript[@]}"; do
  node --check "$file" || status=1
done
echo "Checked ${#python[@]} Python, ${#shell[@]} shell and ${#javascript[@]} JavaScript files." >&2
exit $status
