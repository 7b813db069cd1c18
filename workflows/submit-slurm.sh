#!/usr/bin/env bash
# Submit a study to Slurm. It needs only bash, so it can be copied to a cluster with the image.
set -euo pipefail

usage() {
    cat <<'END'
usage: submit-slurm.sh [options] BIDS_DIR OUTPUT_DIR [options of mcshore-bids]

Submit one array task for each subject, and a group job that waits for them all.

  --image FILE    run in this Apptainer or Singularity image (default: mcshore-bids on the PATH)
  --bind PATH     another folder that the image must see; may be repeated
  --cpus N        cores for each subject (default: 4)
  --mem SIZE      memory for each job, or "none" to leave it to the cluster (default: 8G)
  --mem-per-cpu SIZE
                  memory for each core, in place of --mem
  --time TIME     time limit of each job (default: 1:00:00)
  --at-once N     most subjects at a time (default: no limit)
  --sbatch ARG    passed to sbatch, as in --sbatch --partition=short; may be repeated
  -h, --help      show this text

--participant-label chooses the subjects (default: all that have a dwi folder).
--dry-run checks and describes the study, and submits nothing.
END
}

refuse() {
    echo "submit-slurm.sh: $*" >&2
    exit 2
}

# Apptainer takes a list of SOURCE[:TARGET[:OPTIONS]], and rejects a relative path as a target.
add_binds() {
    local bind parts source
    [[ -n $1 ]] || refuse "--bind needs a value."
    IFS=, read -r -a parts <<<"$1"
    for bind in "${parts[@]}"; do
        source=${bind%%:*}
        binds+=("$(realpath --canonicalize-missing --no-symlinks -- "$source")${bind#"$source"}")
    done
}

read_own_options() {
    while [[ ${1-} == -* ]]; do
        case $1 in
        -h | --help) usage && exit ;;
        --*=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" ;;
        esac
        # Slurm takes only one request for memory, so one given with --sbatch replaces ours.
        if [[ $1 == --sbatch && ${2-} =~ ^(--mem|--mem-per-cpu)=(.*) ]]; then
            set -- "${BASH_REMATCH[@]:1}" "${@:3}"
        fi
        case $1 in
        --image) image=${2-} ;;
        --bind) add_binds "${2-}" ;;
        --cpus) cpus=${2-} ;;
        --mem | --mem-per-cpu) memory_option=$1 memory=${2-} ;;
        --time) limit=${2-} ;;
        --at-once) at_once=${2-} ;;
        --sbatch) sbatch_options+=("${2-}") ;;
        *) refuse "unknown option $1. Those of mcshore-bids go after OUTPUT_DIR." ;;
        esac
        [[ ${2-} ]] || refuse "$1 needs a value."
        shift 2
    done
    (($# >= 2)) || refuse "BIDS_DIR and OUTPUT_DIR are needed. See --help."
    [[ $cpus =~ ^[1-9][0-9]*$ ]] || refuse "--cpus must be a whole number above 0, not $cpus."
    [[ $at_once =~ ^([1-9][0-9]*)?$ ]] || refuse "--at-once must be a whole number above 0, not $at_once."
    read_memory
    [[ -d $1 ]] || refuse "$1: there is no such folder."
    bids=$(realpath -- "$1") out=$(realpath --canonicalize-missing -- "$2")
    read_app_options "${@:3}"
}

# Slurm counts in powers of 1024, in M unless told, and takes 0 for all of a node's memory.
# The app counts in powers of 1000, and cannot see the limit where Slurm sets no cgroup.
read_memory() {
    local unit megabytes cores=1
    [[ $memory != none ]] || return 0
    [[ $(tr kmgtb KMGTB <<<"$memory") =~ ^([0-9]+)(([KMGT])B?)?$ ]] ||
        refuse "$memory_option must be a size such as 8G or 8000M, not $memory."
    unit=${BASH_REMATCH[3]:-M}
    [[ $memory_option == --mem ]] || cores=$cpus
    megabytes=$(($(numfmt --from=iec "${BASH_REMATCH[1]}$unit") * cores / 1000000))
    memory_request=("$memory_option=$memory")
    if ((megabytes)); then memory_limit=(--mem "$megabytes"); fi
}

# Each task gets one label, so the labels are taken out of the options that all tasks share.
read_app_options() {
    local word listing=false
    case ${1-} in
    participant | group) refuse "both levels are submitted, so leave out '$1'." ;;
    esac
    for word; do
        case $word in
        --participant[-_]label) listing=true ;;
        --participant[-_]label=*) listing=false && add_subject "${word#*=}" ;;
        --dry-run) listing=false dry_run=true ;;
        -*) listing=false && options+=("$word") ;;
        *) if $listing; then add_subject "$word"; else options+=("$word"); fi ;;
        esac
        [[ $word != --participant[-_]label* ]] || chosen=true
    done
}

add_subject() {
    [[ " ${subjects[*]-} " == *" ${1#sub-} "* ]] || subjects+=("${1#sub-}")
}

find_subjects() {
    local folder
    for folder in "$bids"/sub-*/dwi "$bids"/sub-*/ses-*/dwi; do
        [[ -d $folder ]] || continue
        folder=${folder#"$bids"/}
        add_subject "${folder%%/*}"
    done
    [[ ${subjects[*]-} ]] || refuse "$bids: no subject has a dwi folder. Give --participant-label."
}

choose_command() {
    local engine path
    if [[ -z $image ]]; then
        [[ -z ${binds[*]-} ]] || refuse "--bind needs --image."
        app=("$(command -v mcshore-bids)") ||
            refuse "mcshore-bids is not on the PATH. Activate its environment, or give --image."
        return
    fi
    [[ -e $image ]] || refuse "$image: there is no such image."
    engine=$(command -v apptainer || command -v singularity) ||
        refuse "--image needs apptainer or singularity on the PATH."
    [[ $bids$out != *[:,]* ]] || refuse "${engine##*/} cannot bind a path that holds ':' or ','."
    app=("$engine" run --cleanenv)
    for path in "$bids:$bids:ro" "$out" ${binds[@]+"${binds[@]}"}; do
        app+=(--bind "$path")
    done
    app+=("$(realpath -- "$image")")
}

# Find a wrong call now, and not after a night in the queue. Status 1 is a problem with only
# some subjects: their tasks will fail and write a report that says why.
check_call() {
    local plan status=0 made=false
    if [[ $image && ! -e $out ]]; then
        mkdir -p -- "$out" && made=true
    fi
    plan=$("${app[@]}" "$bids" "$out" participant ${memory_limit[@]+"${memory_limit[@]}"} \
        ${options[@]+"${options[@]}"} --dry-run \
        --skip-bids-validation --participant-label "${subjects[@]}") || status=$?
    if $made; then rmdir -- "$out"; fi
    # A container that cannot start also ends with status 1, but prints no plan.
    [[ $plan ]] || refuse "nothing was submitted."
    if $dry_run; then
        echo "$plan"
        exit "$status"
    fi
    ((status < 2)) || refuse "nothing was submitted."
}

quoted() { printf '%q ' "$@"; }

# command_for LEVEL OPTION...: the call as shell text. The user's own options come later and win.
command_for() {
    quoted "${app[@]}" "$bids" "$out" "$@" ${options[@]+"${options[@]}"}
}

# submit SCRIPT SBATCH_OPTION...: print the job's number.
submit() {
    local reply
    reply=$(sbatch --parsable --nodes=1 --ntasks=1 --time="$limit" "${@:2}" \
        ${memory_request[@]+"${memory_request[@]}"} \
        ${sbatch_options[@]+"${sbatch_options[@]}"} <<<"#!/bin/bash"$'\n'"$1") || return
    echo "${reply%%;*}"
}

submit_study() {
    local logs=$out/logs/slurm task gather array group call
    mkdir -p -- "$logs"
    call=$(command_for participant --nprocs "$cpus" ${memory_limit[@]+"${memory_limit[@]}"})
    task="subjects=($(quoted "${subjects[@]}"))
exec $call--participant-label \"\${subjects[SLURM_ARRAY_TASK_ID]}\""
    array=$(submit "$task" --job-name=mcshore-bids --cpus-per-task="$cpus" \
        --array="0-$((${#subjects[@]} - 1))${at_once:+%$at_once}" \
        --output="${logs//%/%%}/%A_%a.log") || refuse "sbatch refused the subjects' jobs."
    echo "Job $array: one task each for ${subjects[*]}"

    gather="exec $(command_for group --nprocs 1)"
    if $chosen; then gather+=$(quoted --participant-label "${subjects[@]}"); fi
    # afterany, so that one failed subject does not hold back the tables of the others.
    group=$(submit "$gather" --job-name=mcshore-group --cpus-per-task=1 \
        --dependency="afterany:$array" --output="${logs//%/%%}/%j_group.log") ||
        refuse "sbatch refused the group job. Job $array stays in the queue."
    echo "Job $group: the group level, once job $array has ended"
    echo "Logs: $logs"
}

image='' cpus=4 memory_option=--mem memory=8G limit=1:00:00 at_once='' chosen=false dry_run=false
binds=() sbatch_options=() options=() subjects=() memory_request=() memory_limit=()

read_own_options "$@"
if ! $chosen; then find_subjects; fi
[[ ${subjects[*]-} ]] || refuse "--participant-label needs a value."
$dry_run || command -v sbatch >/dev/null || refuse "sbatch is not on the PATH."
choose_command
check_call
submit_study
