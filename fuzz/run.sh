#!/usr/bin/env bash
# Fuzzes the parsers with libFuzzer. It needs stable Rust, a C++ compiler and the GNU tools.
#
#   fuzz/run.sh [SECONDS] [TARGET...]    each target for SECONDS (default 300); all targets unless some are named
#
# An input that fails is kept in fuzz/artifacts/; give it to the target's binary to see the failure again.
set -euo pipefail
cd "$(dirname "$0")"

seconds=300
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
    seconds=$((10#$1))
    shift
fi
if ((seconds == 0)); then
    echo "SECONDS must be at least 1" >&2
    exit 2
fi
mapfile -t all < <(basename -s .rs fuzz_targets/*.rs)
targets=("${@:-${all[@]}}")
for target in "${targets[@]}"; do
    if [[ ! -f fuzz_targets/$target.rs ]]; then
        echo "unknown target '$target'; the targets are: ${all[*]}" >&2
        exit 2
    fi
done

# Writes each line of standard input to a file of its own in the directory $1.
lines() {
    local count=0 line
    while IFS= read -r line; do printf %s "$line" >"$1/seed-$((count++))"; done
}

# The string literals in a source file's unit tests.
literals() {
    sed -n '/^mod tests/,$p' "../crates/core/src/$1.rs" | grep -o '"[^"]*"' | tr -d '"'
}

# The texts that a file of importer tests declares as constants, each ended by a NUL.
constants() {
    grep -Pzo '(?s)const \w+: &str =\s*(r#"\K.*?(?="#;)|"\K.*?(?=";))' "../crates/formats/tests/formats/$1.rs" |
        sed -z 's/\\n/\n/g'
}

seed() {
    local corpus=corpus/$1 inputs=../crates/formats/tests/inputs
    mkdir -p "$corpus"
    case $1 in
    path) { literals path && literals name && grep -oh 'scope: [^,]*' ../tests/cases/* | cut -c8-; } | lines "$corpus" ;;
    dn | sid) literals "$1" | lines "$corpus" ;;
    scope) sed -n 's/.*json!(\([{"][^)]*\)).*/\1/p' ../crates/core/src/scope.rs | lines "$corpus" ;;
    policy)
        cp ../tests/cases/* "$corpus"
        awk -v to="$corpus/example-" '/^```/ { on = /yaml|json/; n++; next } on { print > (to n) }' ../docs/policy.md
        ;;
    import)
        cp seeds/*.json "$inputs"/*.{csv,json,xml} "$corpus"
        grep -Pzo '(?s)r#"\K<Tags Min.*?(?="#)' ../crates/formats/tests/formats/ignition.rs | tr -d '\0' >"$corpus/ignition"
        for format in nodeset galaxy inode csv; do
            constants $format | split -t '\0' -l 1 --filter='tr -d "\0" >$FILE' - "$corpus/$format-"
            constants $format | head -z -n 3 | tr '\0' '\034' | head -c -1 >"$corpus/$format-together"
        done
        ;;
    workbook)
        cp "$inputs"/*.xlsx "$corpus"
        for part in seeds/workbook/*; do cat "$part" && printf '\034'; done >"$corpus/parts"
        ;;
    esac
}

# With --target, build scripts and macros are built without the coverage flags.
host=$(rustc -vV | sed -n 's/^host: //p')
coverage="-Cpasses=sancov-module --cfg fuzzing"
for option in level=4 inline-8bit-counters pc-table trace-compares; do
    coverage+=" -Cllvm-args=-sanitizer-coverage-$option"
done
RUSTFLAGS=$coverage cargo build --release --target "$host" --target-dir target "${targets[@]/#/--bin=}"

mkdir -p artifacts
for target in "${targets[@]}"; do
    seed "$target"
    echo "fuzzing $target for $seconds s" >&2
    "target/$host/release/$target" "corpus/$target" -artifact_prefix="artifacts/$target-" -max_total_time="$seconds" \
        -timeout=30 -verbosity=0 -print_funcs=0 -print_final_stats=1
done
