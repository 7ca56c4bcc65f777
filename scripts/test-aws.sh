#!/usr/bin/env bash
# Tests `mrv-bench aws` against moto, a mock of EC2, on loopback. Nothing reaches AWS.
# Arguments go to the test runner.
set -euo pipefail
cd "$(dirname "$0")/.."

moto_version=5.2.7
venv="${CARGO_TARGET_DIR:-$PWD/target}/moto-$moto_version"
if [[ ! -e $venv/installed ]]; then
    echo "Installing moto $moto_version in $venv"
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet "moto[ec2]==$moto_version" flask flask-cors
    touch "$venv/installed"
fi

tests=(cargo test --locked -p mrv-bench --features aws --lib --test aws)
"${tests[@]}" --no-run

log=$(mktemp)
export AWS_EC2_METADATA_DISABLED=true
MOTO_AMIS_PATH=$PWD/benchmark/tests/aws/images.json \
    "$venv/bin/moto_server" --host 127.0.0.1 --port 0 >"$log" 2>&1 &
moto=$!
trap 'kill "$moto" 2>/dev/null; rm -f "$log"' EXIT

tries=0
until MOTO_ADDRESS=$(grep -o -m 1 '127\.0\.0\.1:[1-9][0-9]*' "$log"); do
    if ! kill -0 "$moto" 2>/dev/null || ((++tries > 600)); then
        echo "error: moto did not start" >&2
        cat "$log" >&2
        exit 1
    fi
    sleep 0.2
done
MOTO_ADDRESS=$MOTO_ADDRESS "${tests[@]}" -- "$@"
