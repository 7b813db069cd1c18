#!/usr/bin/env bash
# Run the Slurm launcher and Nipype's SLURM plugin on a one-node Slurm of this script's own.
# Run as root, with mcshore-bids on the PATH. Needs Debian's slurm-wlm, munge and iproute2.
#
#     .ci/check-slurm.sh

# shellcheck source=.ci/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
require mcshore-bids slurmctld slurmd munged ip unshare

# In these namespaces loopback is the only network, and the daemons end when this script does.
if (($$ != 1)); then
    exec unshare --net --uts --pid --mount-proc --kill-child "$BASH" "$0" "$@"
fi
trap 'exit 130' INT TERM

# wait_until SECONDS COMMAND...
wait_until() {
    local end=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < end)) || fail "waited $1 s for $2; see $work"
        sleep 1
    done
}
node_is_idle() { [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
count_jobs() { grep -c "Name=$1 JobState=$2 " "$work/jobs.log" || true; }

start_slurm() {
    ip link set lo up
    # Without a second address, the resolver takes the machine to have no IPv4 at all.
    ip address add 127.0.0.2/8 dev lo
    hostname localhost
    mkdir "$work/state" "$work/spool"
    mungekey --keyfile "$work/munge.key"
    munged --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
        --pid-file "$work/munge.pid" --log-file "$work/munge.log" --seed-file "$work/munge.seed"
    export SLURM_CONF=$work/slurm.conf
    cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
END
    slurmctld
    slurmd
    wait_until 60 node_is_idle
}

use_folder slurm
rm -rf --one-file-system "${work:?}"/*
cd "$work"
step "Starting Slurm"
start_slurm

step "The launcher, on three subjects of which one is damaged"
bids="$work/a study" out="$work/it's 100% out"
quick=(--preproc none --atlases tissue --radial-order 4)
mcshore simulate "$bids" --subjects 3 --voxel-size 8 --inversions 8
truncate --size 100 "$bids"/sub-02/dwi/*_dwi.nii.gz
"$root/workflows/submit-slurm.sh" --cpus 1 --mem-per-cpu 4G --sbatch --partition=main \
    "$bids" "$out" "${quick[@]}"
wait_until 900 queue_is_empty
expect_results "$out" 01 03
[[ $(count_jobs mcshore-bids COMPLETED) == 2 ]] || fail "two tasks should have completed"
[[ $(count_jobs mcshore-bids FAILED) == 1 ]] || fail "the damaged subject's task should have failed"
[[ $(count_jobs mcshore-group COMPLETED) == 1 ]] || fail "the group job did not complete"
tail -n 1 jobs.log | grep -q Name=mcshore-group || fail "the group job did not wait"

step "Nipype's SLURM plugin"
timeout 900 mcshore-bids "$bids" plugin participant --participant-label 01 "${quick[@]}" \
    --use-plugin "$root/workflows/slurm-plugin.yml" --omp-nthreads 2
wait_until 60 queue_is_empty
stages=$(count_jobs '[^ ]*\.[^ ]*' COMPLETED)
((stages > 3)) || fail "only $stages stages ran as Slurm jobs"
for map in plugin/sub-01/dwi/*_dwimap.nii.gz; do
    cmp <(zcat "$map") <(zcat "$out/${map#plugin/}") || fail "$map differs from the launcher's"
done

scontrol shutdown
step "Slurm passed: the plugin ran $stages jobs, and its maps are identical to the launcher's"
