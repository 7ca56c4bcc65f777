#!/usr/bin/env bash
# Tests `mrv-bench remote` on six hosts behind real sshd, all on this machine.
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

# Puts host1 to host4 behind the jump host $1, and lists each $2 times.
use_jump_host() {
    {
        printf 'StrictHostKeyChecking accept-new\nHost host1 host2 host3 host4\n  ProxyJump %s\nHost *\n' "$1"
        cat ssh_config
    } >jump_config
    remote=("${remote[@]/#ssh_config/jump_config}")
    for _ in $(seq "$2"); do cat hosts; done >many-hosts
}

many_hosts_do_not_overrun_their_jump_host() {
    use_jump_host host5 8
    bench --upload "$binaries" --hosts many-hosts --nodes 16 --rate 160 --duration 2
    holds "$exact and (.processes | length) == 16" out
    (($(grep -c 'Accepted publickey' host5/sshd.log) >= 2 * 32 + 16))
    fails grep -q MaxStartups host5/sshd.log
}

dropped_logins_are_repeated() {
    use_jump_host host6 1
    bench "${usual[@]}" --rate 1000 --duration 2
    holds "$exact" out
    grep -q MaxStartups host6/sshd.log
}

a_named_key_gets_past_a_crowded_agent() {
    export SSH_AUTH_SOCK=$work/crowded_agent
    ssh-agent -D -a "$SSH_AUTH_SOCK" >/dev/null &
    for key in other_key{1..6}; do ssh-keygen -q -t ed25519 -N '' -f "$key"; done
    within 10 ssh-add -q other_key? 2>/dev/null
    fails bench "${usual[@]}"
    said "name the right one with --identity"
    bench "${usual[@]}" --identity spare_key --rate 1000 --duration 2
    holds "$exact" out
    # With only its public half on disk, the key is picked out of the agent.
    ssh-add -q spare_key
    cp spare_key.pub in_agent.pub
    bench "${usual[@]}" --identity in_agent.pub --rate 1000 --duration 2
    holds "$exact" out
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
    said "pass their folder with --upload"
    printf '#!/bin/sh\necho "%s" >&2; exit 127\n' \
        "error while loading shared libraries: libstdc++.so.6: cannot open shared object file" >foreign/mrv-node
    fails bench --upload foreign --hosts hosts
    said "Install the C++ runtime"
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
    many_hosts_do_not_overrun_their_jump_host \
    dropped_logins_are_repeated \
    a_named_key_gets_past_a_crowded_agent \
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
