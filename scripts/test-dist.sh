#!/usr/bin/env bash
# Unpacks the tarball outside the checkout, orders one transaction on its testnet, checks its
# systemd unit, its alerts and the live metrics, and runs its benchmark.
# Usage: test-dist.sh BINARIES
set -euo pipefail
work=$(mktemp -d)
testnet=
trap '[[ -z $testnet ]] || kill "$testnet"; rm -rf "$work"' EXIT

tarball=$("$(dirname "$0")/dist.sh" "$1" "$work")
flags=$(grep -o 'target-feature=[^"]*' "$(dirname "$0")/../.cargo/config.toml")
cd "$work"
tar -xzf "$tarball" --strip-components 1
export TMPDIR=$work

# The install section has the build's flags, and every library that a host needs.
grep -q -F -- "$flags" docs/operations.md || { echo "error: docs/operations.md lacks $flags" && exit 1; }
ldd bin/* | awk '$2 == "=>" { print $1 }' | while read -r library; do
    grep -q -F "$library" docs/operations.md || { echo "error: docs/operations.md lacks $library" && exit 1; }
done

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
"${curl[@]}" --output page "$api/metrics"
kill "$testnet"
wait "$testnet"
testnet=

# It only warns of a misspelt setting, so any word about the unit is a failure.
verdict=$(systemd-analyze verify deploy/mrv-node.service 2>&1) || { echo "$verdict" && exit 1; }
if grep mrv-node <<<"$verdict"; then exit 1; fi
promtool check rules deploy/alerts.yml
promtool test rules deploy/alerts_test.yml
promtool check metrics <page
grep -o -E 'mrv_[a-z_]+' deploy/alerts.yml | while read -r name; do
    grep -q "^${name}[ {]" page || { echo "error: no node has the metric $name" && exit 1; }
done
sed -n 's/.*- alert: //p' deploy/alerts.yml | while read -r alert; do
    for file in deploy/alerts_test.yml docs/monitoring.md; do
        grep -q -w "$alert" "$file" || { echo "error: $file lacks $alert" && exit 1; }
    done
done

bin/mrv-bench local --rate 1000 --duration 2
bin/mrv --version
echo "dist: 1 passed, 0 failed"
