#!/usr/bin/env python3
"""Prints the licence notices of the crates in the tagward binary, and fails on a licence that is not permissive."""

import json
import re
import subprocess
import sys
from pathlib import Path

PERMISSIVE = {
    "0BSD", "Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "BSL-1.0", "CC0-1.0", "CDLA-Permissive-2.0", "ISC", "MIT",
    "Unicode-3.0", "Unlicense", "Zlib",
}


def cargo(*arguments):
    root = Path(__file__).resolve().parent.parent
    return subprocess.run(["cargo", *arguments, "--locked"], cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout


def is_permissive(expression):
    """Whether an SPDX expression can be met from PERMISSIVE alone. An exception only ever grants more."""
    expression = re.sub(r" WITH [\w.-]+", "", expression).replace("/", " OR ")
    while inner := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(inner[0], "MIT" if is_permissive(inner[1]) else "other")
    return any(all(name.strip() in PERMISSIVE for name in choice.split(" AND ")) for choice in expression.split(" OR "))


def linked_crates():
    tree = cargo("tree", "--package", "tagward", "--edges", "normal", "--prefix", "none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    host = subprocess.check_output(["rustc", "--print", "host-tuple"], text=True).strip()
    crates = json.loads(cargo("metadata", "--format-version", "1", "--filter-platform", host))["packages"]
    return [crate for crate in crates if crate["source"] and (crate["name"], "v" + crate["version"]) in linked]


def main():
    notices, refused = {}, []
    for crate in linked_crates():
        title = f"{crate['name']} {crate['version']} ({crate['license']})"
        if not is_permissive(crate["license"] or ""):
            refused.append(title)
        files = sorted(Path(crate["manifest_path"]).parent.iterdir())
        files = [file for file in files if file.is_file() and re.match(r"(?i)(un)?licen[cs]e|copy|notice", file.name)]
        texts = [file.read_text(errors="replace").strip() for file in files]
        for text in texts or ["The published crate holds no licence file."]:
            notices.setdefault(text, []).append(title)
    if refused:
        sys.exit("These licences are not known to be permissive:\n  " + "\n  ".join(refused))
    for text, titles in notices.items():
        print("=" * 79, *titles, "", text, "", sep="\n")


main()
