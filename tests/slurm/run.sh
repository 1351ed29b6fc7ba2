#!/usr/bin/env bash
# Starts a one-node Slurm on loopback, runs tests/slurm against it, and stops it again.
#
#     tests/slurm/run.sh PYTHON [pytest arguments]
#
# Needs root and Debian's slurm-wlm and munge. Its key, sockets, config and state all lie in a temporary folder, so an
# installed Slurm is not touched.
set -euo pipefail

python=$1
shift
PATH=$PATH:/usr/sbin
for program in munged mungekey slurmctld slurmd sbatch; do
    command -v $program >/dev/null || { echo "$program is missing. Install slurm-wlm and munge." >&2; exit 1; }
done
[ "$(id -u)" = 0 ] || { echo "slurmd must run as root. Use a container." >&2; exit 1; }

state=$(mktemp -d)
chmod 755 "$state"
mkdir "$state/controller" "$state/node"
export SLURM_CONF=$state/slurm.conf
daemons=()

stop() {
    status=$?
    trap - EXIT
    set +e
    if [ ${#daemons[@]} = 3 ]; then
        timeout 20 scancel --user=root
        for _ in $(seq 30); do
            [ -z "$(timeout 5 squeue --noheader)" ] && break
            sleep 1
        done
    fi
    [ $status = 0 ] || tail -n 20 "$state"/*.log >&2
    kill "${daemons[@]}"
    wait
    rm -rf "$state"
    exit $status
}
trap stop EXIT
trap 'exit 130' INT TERM

read -r controller_port node_port < <("$python" -c '
import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))')

cat >"$SLURM_CONF" <<CONF
ClusterName=ppm
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
# A requeued job waits until its last credential has expired, by default for two minutes.
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=10
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=normal Nodes=localhost Default=YES PriorityTier=1
PartitionName=urgent Nodes=localhost PriorityTier=2
CONF

mungekey --create --keyfile="$state/munge.key"
munged --foreground --key-file="$state/munge.key" --socket="$state/munge.socket" --pid-file="$state/munged.pid" \
    --seed-file="$state/munge.seed" >"$state/munged.log" 2>&1 &
daemons+=($!)
for _ in $(seq 50); do [ -S "$state/munge.socket" ] || sleep 0.1; done
slurmctld -D >"$state/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D -N localhost >"$state/slurmd.log" 2>&1 &
daemons+=($!)

is_ready() { [ "$(timeout 5 sinfo --noheader --partition=normal --format=%t 2>/dev/null)" = idle ]; }
for _ in $(seq 20); do is_ready || sleep 1; done
is_ready || { echo "Slurm did not start." >&2; exit 1; }

PPM_TEST_SLURM=1 GLOO_SOCKET_IFNAME=lo "$python" -m pytest -m slurm --timeout 900 "$(dirname "$0")" "$@"
