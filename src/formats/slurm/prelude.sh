#!/usr/bin/env bash
# Submits a plan of dagstow to Slurm, all of it or nothing, and prints each job's id.
# Arguments go to every sbatch: bash THIS --account=lab --time=2:00:00
set -euo pipefail

# A job whose parent failed must end, or those that only wait for it would hang too.
options=(--parsable --kill-on-invalid-dep=yes --output=slurm-%j-%x.out)
given=("$@")
id=()
held=()

cancel() {
  if ((${#id[@]})); then
    echo "error: not every job was submitted and released; cancelling ${#id[@]}" >&2
    printf '%s\n' "${id[@]}" | xargs scancel || echo "error: cancel by hand: ${id[*]}" >&2
  fi
}
trap cancel EXIT
trap 'exit 1' HUP INT PIPE TERM

# check_cluster JOBS
check_cluster() {
  local config queued
  config=$(scontrol show config 2>/dev/null) || return 0
  queued=$(squeue --noheader --all --array --states=all --format=%i 2>/dev/null | wc -l) || queued=0
  if [[ $config =~ MaxJobCount\ *=\ *([0-9]+) ]] && (($1 + queued > BASH_REMATCH[1])); then
    echo "error: $1 more jobs exceed MaxJobCount (${BASH_REMATCH[1]}); use 'dagstow slurm run'" >&2
    exit 1
  fi
  if [[ ! $config =~ SelectTypeParameters\ *=\ *[A-Z_,]*MEMORY ]]; then
    echo "warning: this Slurm reserves no memory, so other jobs can take what the plan needs" >&2
  fi
}

# submit NUMBER DEPENDENCY OPTION... <SCRIPT
#
# Slurm forgets a job MinJobAge after its end, and then misjudges a new dependency on it. So the
# first jobs are held, and nothing ends before everything is submitted.
submit() {
  local number=$1 dependency=$2 when=--hold answer
  shift 2
  [[ -z $dependency ]] || when=--dependency=$dependency
  answer=$(sbatch "${options[@]}" "$@" ${given[@]+"${given[@]}"} "$when")
  # The last line is ID or ID;CLUSTER.
  if [[ ! ${answer##*$'\n'} =~ ^([0-9]+)(\;.*)?$ ]]; then
    echo "error: sbatch answered without a job id: $answer" >&2
    exit 1
  fi
  id[number]=${BASH_REMATCH[1]}
  [[ -n $dependency ]] || held+=("${id[number]}")
}

release() {
  printf '%s\n' "${held[@]}" | xargs -n 500 | tr ' ' , | xargs -n 1 scontrol release
  trap - EXIT
  printf '%s\n' "${id[@]}"
}
