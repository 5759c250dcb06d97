#!/usr/bin/env bash
# Runs a command beside a real one-node Slurm, which lives only as long as the command does:
#
#     sudo scripts/slurm_one_node.sh .venv/bin/hartjax sweep CONFIG --slurm --out DIR
#
# Needs root and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. The daemons get
# namespaces of their own, with loopback as their only network, and touch no other Slurm.
# Jobs in the partition "urgent" pre-empt those in "normal". The node's one GPU is only a name.
set -euo pipefail
(($#)) || { echo "usage: $0 COMMAND [ARGUMENT ...]" >&2; exit 2; }

if [[ -z ${SLURM_ONE_NODE:-} ]]; then
    SLURM_ONE_NODE=$(mktemp -d)
    export SLURM_ONE_NODE
    trap 'rm -rf "$SLURM_ONE_NODE"' EXIT
    # When the first process of a PID namespace ends, the system ends all the others.
    unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$@"
    exit
fi

state=$SLURM_ONE_NODE
export SLURM_CONF=$state/slurm.conf
chmod 755 "$state"
hostname localhost
ip link set lo up
# glibc resolves no IPv4 name for Slurm while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo

cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket,cred_expire=5
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16384 Gres=gpu:1
PartitionName=normal Nodes=localhost Default=YES PriorityTier=1
PartitionName=urgent Nodes=localhost PriorityTier=2
CONF
echo "Name=gpu File=/dev/null" >"$state/gres.conf"
echo "CgroupPlugin=cgroup/v1" >"$state/cgroup.conf"  # version 2 would need systemd

mungekey --create --keyfile="$state/munge.key"
munged --force --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munge.pid" --log-file="$state/munge.log" --seed-file="$state/munge.seed"
slurmctld
slurmd

for _ in {1..60}; do
    if [[ $(sinfo --noheader --partition=normal --format=%T) == idle ]]; then
        "$@"
        exit
    fi
    sleep 0.5
done
echo "Slurm did not start:" >&2
tail "$state"/*.log >&2
exit 1
