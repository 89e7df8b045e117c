#!/bin/bash
# Prints the first code block of a language in a page of the manual.
#   code-block.sh PAGE LANGUAGE
set -euo pipefail
awk -v start="\`\`\`$2" '/^```/ { inside = $0 == start && !seen++; next } inside; END { exit !seen }' "$1"
