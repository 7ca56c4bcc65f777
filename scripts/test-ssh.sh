#!/usr/bin/env bash
# Tests `mrv-bench remote` on five hosts behind real sshd, all on this machine.
# Usage: test-ssh.sh BINARIES
set -euo pipefail
binaries=$(cd "$1" && pwd)
# shellcheck source=scripts/ssh-hosts.sh
source "$(dirname "$0")/ssh-hosts.sh"

start_hosts 5
cd "$work"
odd_folder="$work/host2/it's \$here"
cat >hosts <<EOF
host1 directory=$work/host1/bench
host2 directory="$work/host2/it's \\\$here"
host3 directory=$work/host3/bench
host4 directory=$work/host4/bench
EOF
{ cat hosts && echo "worker host5 directory=$work/host5/bench"; } >hosts-with-worker

read -ra remote <<<"$(on_host 0)"
remote+=("$binaries/mrv-bench" remote --ssh-config ssh_config --json)
# On loopback, the hosts' socket buffers and ports are this machine's own.
((${#namespaces[@]} > 0)) || remote+=(--keep-buffers --first-port $((6100 + $$ % 100 * 30)))
usual=(--upload "$binaries" --hosts hosts)

bench() { "${remote[@]}" "$@" >out 2>err; }
# Runs in the background, with its process id in $running.
begin() {
    : >err
    "${remote[@]}" "$@" >out 2>err &
    running=$!
}
fails() { ! "$@"; }
said() { grep -q -F -- "$1" err; }
nothing_runs() { ! pgrep -f "$work/host.*/bin/" >/dev/null; }
nothing_is_stored() { [[ -z $(find host? -name 'mrv-run-*' -o -name 'mrv-stores-*') ]]; }
holds() { jq -e "$1" "$2" >/dev/null; }
within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.2
    done
}
exact='.agreement and .sent > 0 and .output == .sent and .duplicated == 0 and .latency_ms.p50 > 0'

an_unknown_host_key_is_refused() {
    fails bench "${usual[@]}"
    said "4 of 4 hosts are not ready"
    said "--accept-new-hosts"
}

four_hosts_run_a_benchmark() {
    bench "${usual[@]}" --accept-new-hosts --rate 2000 --duration 3 --out single
    holds "$exact and .mode == \"measured\" and (.processes | length) == 4" out
    said "host4: uploaded mrv-node"
    [[ -d $odd_folder/bin && $(find single/logs -name 'validator-?.log' | wc -l) == 4 ]]
    nothing_runs
    nothing_is_stored
    if ((${#namespaces[@]} > 0)); then
        ip netns exec "mrv-$$-3" grep -q '67108864$' /proc/sys/net/ipv4/tcp_rmem
    fi
}

a_worker_has_its_own_host_and_each_host_one_key() {
    bench --upload "$binaries" --hosts hosts-with-worker --accept-new-hosts --rate 2000 --duration 2 --keep
    holds "$exact" out
    fails said "host1: uploaded"
    [[ $(grep -r -l --include='*.json' secret host? | sed 's|/.*/|/|' | sort | xargs) == \
        "host1/key-0.json host2/key-1.json host3/key-2.json host4/key-3.json host5/key-3.json" ]]
    compgen -G 'host5/bench/mrv-run-*/worker-3-0.log' >/dev/null
    find host? \( -name 'mrv-run-*' -o -name 'mrv-stores-*' \) -prune -exec rm -r {} +
}

a_changed_host_key_is_refused() {
    sed "s|$work/known_hosts|$work/wrong_hosts|" ssh_config >wrong_config
    echo "[$subnet.1]:$ssh_port $(cat host2/host_key.pub)" >wrong_hosts
    remote=("${remote[@]/#ssh_config/wrong_config}")
    fails bench "${usual[@]}" --accept-new-hosts
    said "1 of 4 hosts are not ready"
    said "HAS CHANGED"
}

binaries_that_cannot_run_are_named() {
    mkdir foreign
    printf '\177ELF\0\0\0\0' | tee foreign/mrv-node >foreign/mrv-bench
    fails bench --upload foreign --hosts hosts
    said "host1: the binaries cannot run there (Linux"
}

an_interrupted_sweep_cleans_up_and_resumes() {
    echo '{"ordering": ["mrv", "tusk"], "crashed": [0, 1], "rate": 1000, "duration": 3}' >sweep.json
    begin "${usual[@]}" --sweep sweep.json --out swept
    within 120 said "Run 2 of 4"
    within 30 fails nothing_runs
    sleep 2
    kill -INT "$running"
    wait "$running" || [[ $? == 130 ]]
    said "stopped with 1 of 4 runs saved"
    nothing_runs
    nothing_is_stored
    bench "${usual[@]}" --sweep sweep.json --out swept
    [[ $(wc -l <out) == 3 ]]
    holds "all($exact) and map([.ordering, .crashed]) == [[\"mrv\",0], [\"mrv\",1], [\"tusk\",0], [\"tusk\",1]]" swept/results.json
}

a_dead_host_is_named_and_leaves_nothing_running() {
    begin "${usual[@]}" --rate 1000 --duration 200
    within 60 said " output"
    cut_off 3
    fails wait "$running"
    said "host3: lost contact with the host"
    within 90 nothing_runs
    nothing_is_stored
    reconnect 3
}

passed=0 failed=0
for test in \
    an_unknown_host_key_is_refused \
    four_hosts_run_a_benchmark \
    a_worker_has_its_own_host_and_each_host_one_key \
    a_changed_host_key_is_refused \
    binaries_that_cannot_run_are_named \
    an_interrupted_sweep_cleans_up_and_resumes \
    a_dead_host_is_named_and_leaves_nothing_running; do
    # Inside a condition, the shell would ignore a failing step.
    set +e
    (
        set -eE
        trap 'echo "failed at line $LINENO: $BASH_COMMAND"; cat err' ERR
        trap 'jobs -p | xargs -r kill; wait' EXIT
        "$test"
    )
    status=$?
    set -e
    if ((status == 0)); then verdict=ok passed=$((passed + 1)); else verdict=FAILED failed=$((failed + 1)); fi
    echo "test $test ... $verdict"
done
echo "ssh: $passed passed, $failed failed"
((failed == 0))
