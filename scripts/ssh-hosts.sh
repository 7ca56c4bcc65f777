# shellcheck shell=bash
# Test hosts host1, host2 and so on, each behind an sshd of its own. For test-ssh.sh.
#
# With the right to make them, each host is a network namespace, and the operator's is one more.
# Otherwise each host is a loopback address.

work=$(mktemp -d)
namespaces=()
daemons=()
ssh_port=$((30000 + $$ % 2000))

# The words that run a command on a host. Host 0 is the operator's.
on_host() { if ((${#namespaces[@]} > 0)); then echo "ip netns exec mrv-$$-$1"; fi; }

stop_hosts() {
    kill "${daemons[@]}" 2>/dev/null || true
    local namespace
    for namespace in "${namespaces[@]}"; do
        ip netns pids "$namespace" | xargs -r kill -KILL 2>/dev/null || true
        ip netns delete "$namespace"
    done
    rm -rf "$work"
}
trap stop_hosts EXIT

make_network() {
    local hub=mrv-$$-0 host
    subnet=127.0.$((1 + $$ % 250))
    ip netns add "$hub" 2>/dev/null || return 0
    namespaces+=("$hub")
    subnet=192.0.2
    ip -n "$hub" link add switch up type bridge
    ip -n "$hub" address add "$subnet.254/24" dev switch
    for ((host = 1; host <= $1; host++)); do
        ip netns add "mrv-$$-$host"
        namespaces+=("mrv-$$-$host")
        ip -n "$hub" link add "port$host" up master switch type veth peer name eth0 netns "mrv-$$-$host"
        ip -n "mrv-$$-$host" address add "$subnet.$host/24" dev eth0
        ip -n "mrv-$$-$host" link set eth0 up
        ip -n "mrv-$$-$host" link set lo up
    done
}

# Further arguments are lines for its configuration.
start_sshd() {
    local home=$work/host$1 enter
    mkdir "$home"
    ssh-keygen -q -t ed25519 -N '' -f "$home/host_key"
    cat >"$home/sshd_config" <<EOF
ListenAddress $subnet.$1:$ssh_port
HostKey $home/host_key
PidFile $home/pid
AuthorizedKeysFile $work/login.pub $work/spare_key.pub
AuthenticationMethods publickey
StrictModes no
SetEnv HOME=$home
EOF
    printf '%s\n' "${@:2}" >>"$home/sshd_config"
    printf 'Host host%s\n  HostName %s\n' "$1" "$subnet.$1" >>"$work/ssh_config"
    read -ra enter <<<"$(on_host "$1")"
    "${enter[@]}" "$(PATH=$PATH:/usr/sbin command -v sshd)" -D -f "$home/sshd_config" -E "$home/sshd.log" &
    daemons[$1]=$!
    until [[ -s $home/pid ]]; do
        kill -0 "${daemons[$1]}" || { cat "$home/sshd.log" && return 1; }
        sleep 0.05
    done
}

# The login key is an ECDSA one, and only the agent holds it. Another is only a file, spare_key.
# One more host, the last, takes two logins at once.
start_hosts() {
    ((EUID != 0)) || mkdir -p /run/sshd
    make_network $(($1 + 1))
    ssh-keygen -q -t ed25519 -N '' -f "$work/spare_key"
    ssh-keygen -q -t ecdsa -N '' -f "$work/login"
    export SSH_AUTH_SOCK=$work/agent
    ssh-agent -D -a "$SSH_AUTH_SOCK" >/dev/null &
    daemons[0]=$!
    cat >"$work/ssh_config" <<EOF
Port $ssh_port
IdentityFile none
UserKnownHostsFile $work/known_hosts
GlobalKnownHostsFile /dev/null
EOF
    local host
    for ((host = 1; host <= $1; host++)); do start_sshd "$host"; done
    start_sshd "$host" "MaxStartups 2"
    # Status 2 means that the agent is not listening yet.
    until ssh-add -l >/dev/null 2>&1 || (($? != 2)); do
        kill -0 "${daemons[0]}" || return 1
        sleep 0.05
    done
    ssh-add -q "$work/login"
    rm "$work/login"
}

# A namespace goes silent, like a host without power. A loopback host can only drop its logins.
cut_off() {
    if ((${#namespaces[@]} > 0)); then
        ip -n "mrv-$$-0" link set "port$1" down
    else
        local login
        for login in $(pgrep -P "${daemons[$1]}"); do
            pgrep -P "$login" '^sshd' | xargs -r kill -KILL || true
            kill -KILL "$login" 2>/dev/null || true
        done
    fi
}

reconnect() { ((${#namespaces[@]} == 0)) || ip -n "mrv-$$-0" link set "port$1" up; }
