#!/usr/bin/env bash
# Unpacks the tarball outside the checkout, orders one transaction on its testnet, and runs its
# benchmark.
# Usage: test-dist.sh BINARIES
set -euo pipefail
work=$(mktemp -d)
testnet=
trap '[[ -z $testnet ]] || kill "$testnet"; rm -rf "$work"' EXIT

tarball=$("$(dirname "$0")/dist.sh" "$1" "$work")
cd "$work"
tar -xzf "$tarball" --strip-components 1
export TMPDIR=$work

bin/mrv-node testnet >testnet.log 2>&1 &
testnet=$!
tries=0
until api=$(grep -o -m 1 'http://127\.0\.0\.1:[0-9]*' testnet.log); do
    if ((++tries > 300)); then
        cat testnet.log
        exit 1
    fi
    sleep 0.2
done
curl=(curl --noproxy '*' --fail --silent --show-error --max-time 60 --retry 10 --retry-connrefused)
"${curl[@]}" --data-binary hello "$api/v1/transactions?wait=ordered" >/dev/null
"${curl[@]}" --output blocks "$api/v1/blocks?from=0&transactions=true"
grep -q "$(printf hello | base64)" blocks
kill "$testnet"
wait "$testnet"
testnet=

bin/mrv-bench local --rate 1000 --duration 2
bin/mrv --version
echo "dist: 1 passed, 0 failed"
