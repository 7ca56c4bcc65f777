#!/usr/bin/env bash
# Runs each fuzz target for SECONDS (60 by default) on stable Rust, or only the TARGET after that.
# Failing inputs go to fuzz/artifacts.
set -euo pipefail
cd "$(dirname "$0")/../fuzz"
seconds=${1:-60}

# With --target, the flags reach only the fuzzed code and not the build scripts.
host=$(rustc -vV | sed -n 's/^host: //p')
coverage="-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4"
coverage+=" -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table"
coverage+=" -Cllvm-args=-sanitizer-coverage-trace-compares"
RUSTFLAGS="--cfg fuzzing $coverage" cargo build --release --locked --target "$host" --target-dir target

mkdir -p artifacts corpus/{wire,files,trace,envelope,proof}
cp seeds/* corpus/files
cp ../mrv_executor/tests/vectors/{conflict,cycles,low-commit,stakes,truncated}.jsonl corpus/trace
cp ../proof/tests/proofs/*.proof corpus/proof
for target in ${2:-wire files trace envelope proof}; do
    "target/$host/release/$target" "corpus/$target" -max_total_time="$seconds" -max_len=8192 -timeout=10 \
        -artifact_prefix="artifacts/$target-" -verbosity=0 -print_final_stats=1
done
