#!/usr/bin/env bash
# Submits a plan of dagstow to Slurm, all of it or nothing, and prints each job's id.
#
#   bash THIS [--pin=auto|always|never] [OPTION OF SBATCH...]
#
# A job queues for all nodes that suit it, and Slurm keeps each node within its memory. Jobs are
# pinned to their planned nodes instead where Slurm does not count memory, and, where nodes differ
# in speed, for as long as nobody else wants those nodes.
# shellcheck disable=SC2154 # The plan, which follows, sets more variables.
set -euo pipefail

fail() {
  echo "error: $*" >&2
  exit 1
}

# ---- What the user gave

pin=auto given=() cluster=() narrows=''
given_cluster=${SBATCH_CLUSTERS:-${SLURM_CLUSTERS-}}
given_partition=${SBATCH_PARTITION-} given_constraint=${SBATCH_CONSTRAINT-} given_exclude=''
per_cpu=${SBATCH_MEM_PER_CPU-} per_gpu=${SBATCH_MEM_PER_GPU-}

while (($#)); do
  case $1 in
  --*=*) flag=${1%%=*} value=${1#*=} words=1 ;;
  -[!-]?*) flag=${1:0:2} value=${1:2} words=1 ;;
  *) flag=$1 value=${2-} words=2 ;;
  esac
  case $flag in
  --pin) pin=$value ;;
  -M | --cluster | --clusters) given_cluster=$value ;;
  -p | --part*) given_partition=$value ;;
  -C | --cons*) given_constraint=$value ;;
  -x | --exclud*) given_exclude=$value ;;
  --mem-per-c*) per_cpu=$value ;;
  -a | --ar*) fail "the plan's jobs cannot be arrays of your own" ;;
  -W | --wait) words=1 ;;
  # These have no bearing on which nodes suit a job.
  [!-]* | -[AbDdeJLoqt] | --account | --begin | --chdir | --deadline | --dependency | --error | \
    --export | --job-name | --licenses | --mail-type | --mail-user | --nice | --no-requeue | \
    --open-mode | --output | --qos | --requeue | --signal | --time | --time-min | --wckey)
    given+=("$1") words=1
    ;;
  *)
    [[ $flag != --mem-per-g* ]] || per_gpu=yes
    given+=("$1") words=1 narrows=yes
    ;;
  esac
  shift "$words" || fail "$flag needs a value"
done

[[ $pin =~ ^(auto|always|never)$ ]] || fail "--pin must be auto, always or never"
[[ $given_cluster != *,* && $given_cluster != all ]] || fail "a plan is for one cluster"
[[ -z $given_cluster ]] || cluster=("--clusters=$given_cluster")
narrows+=$given_constraint$given_exclude${SBATCH_RESERVATION-}${SBATCH_GRES-}${SBATCH_GPUS-}
if [[ -n $per_cpu ]]; then
  [[ ${per_cpu^^} =~ ^([0-9]+)([KMGT]?)B?$ ]] || fail "--mem-per-cpu is not a size like 4G"
  units=KMGT
  units=${units%%"${BASH_REMATCH[2]:-M}"*}
  per_cpu=$(((10#${BASH_REMATCH[1]} << 10 * ${#units}) >> 10))
fi

# Preferences would change what Slurm's commands print, and the variables of a job that this script
# runs in would mislead the `srun` of the new jobs.
unset SBATCH_WAIT SBATCH_ARRAY_INX SBATCH_MEM_PER_CPU "${!SQUEUE_@}" "${!SINFO_@}" "${!SCANCEL_@}"
if [[ -n ${SLURM_JOB_ID-} ]]; then
  for name in "${!SLURM_@}" "${!SRUN_@}"; do
    [[ $name =~ ^SLURM_(CONF|CONF_SERVER|JWT)$ ]] || unset "$name"
  done
fi

slurm() {
  "$1" ${cluster[@]+"${cluster[@]}"} "${@:2}"
}

# ---- The cluster

# check_cluster JOBS
check_cluster() {
  local queued name
  exec 3< <(slurm sinfo --all --noheader --format=%P)
  config=$(slurm scontrol show config) || fail "Slurm does not answer"
  default_partition=''
  while read -r -u 3 name; do
    [[ $name != *'*' ]] || default_partition=${name%?}
  done
  exec 3<&-
  # Counting everybody's jobs is work for the controller, so a small plan just tries.
  if [[ $config =~ MaxJobCount\ *=\ *([0-9]+) ]] && (($1 * 100 > BASH_REMATCH[1])); then
    queued=$(slurm squeue --noheader --all --array --states=all --format=%i | grep -c '^[0-9]') || :
    (($1 + queued <= BASH_REMATCH[1])) ||
      fail "$1 more jobs exceed MaxJobCount (${BASH_REMATCH[1]}); use 'dagstow slurm run'"
  fi
  array_size=1001
  [[ ! $config =~ MaxArraySize\ *=\ *([0-9]+) ]] || array_size=${BASH_REMATCH[1]}
  if [[ ! $config =~ SelectTypeParameters\ *=\ *[A-Z_,]*MEMORY ]]; then
    echo "warning: this Slurm reserves no memory, so other jobs can take what the plan needs" >&2
    [[ $pin == never ]] || pin=always
  fi
}

# Whether $planned_nodes take jobs, and no jobs but this plan's run there or wait for room anywhere.
is_quiet() {
  local states running waiting job closed='[*$@^]|down|drain|fail|maint|reserved|inval'
  states=$(slurm sinfo --all --noheader --nodes="$planned_nodes" --format=%T) &&
    running=$(slurm squeue --all --noheader --nodelist="$planned_nodes" --format=job:%k) &&
    waiting=$(slurm squeue --all --noheader --states=pending --format=%r:%k) &&
    [[ ! $states =~ $closed ]] &&
    while read -r job; do
      [[ ! $job =~ ^(job|Resources|Priority): || $job == *":$tag" ]] || return 1
    done <<<"$running"$'\n'"$waiting"
}

# Every job that is pinned for speed ends with this, so none waits for a node that others have taken.
unpin_unless_quiet() {
  local job after
  local pinned=(squeue --me --all --noheader --states=pending '--format=%k %i %n %E')
  [[ $(slurm "${pinned[@]}") =~ $tag\ [0-9]+\ [^\ ] ]] || return 0
  is_quiet || slurm "${pinned[@]}" | sed -n "s/^$tag \([0-9]*\) [^ ][^ ]*/\1/p" |
    while read -r job after; do
      after=$(grep -o 'afterok:[0-9_]*' <<<"$after" | sed 's/_$//' | paste -sd,)
      slurm scontrol update "JobId=$job" ReqNodeList= "Dependency=$after"
    done
}

# ---- Requests

# Sets the variables that describe a job. Each `request_N` below sets those that it needs.
use_request() {
  cpus=1 mib=1 resources=() own=() suitable='' partition='' features='' only=''
  own_constraint='' exclude=''
  "request_$1"
  partition=${partition:-$given_partition}
  is_chosen=$partition
  if [[ -z $partition && ,$suitable, != *,"$default_partition",* ]]; then
    partition=$suitable
  fi
}

# Sets $shared to those of the job's partitions that are among $1. Fails if there is none.
share_partitions() {
  local name names
  shared=''
  IFS=, read -ra names <<<"${partition:-$default_partition}"
  for name in ${names[@]+"${names[@]}"}; do
    [[ ,$1, != *,"$name",* ]] || shared+=${shared:+,}$name
  done
  [[ -z $1 || -n $shared ]]
}

# may_pin REQUEST NODE PARTITIONS
may_pin() {
  use_request "$1"
  share_partitions "$3" && return
  echo "note: no job is pinned, since the plan's node $2 is not in the jobs' partition" >&2
  return 1
}

# Whether jobs are pinned. Where that is for speed, they get the means to undo it.
decide_on_pins() {
  tag=dagstow-script-$$-$RANDOM on_exit=''
  [[ $pin == auto ]] || { [[ $pin == always ]] && return || return 1; }
  [[ -z $narrows && ! $config =~ PrivateData\ *=\ *[a-z,]*jobs ]] || return 1
  pins_pay && is_quiet || return 1
  on_exit=$(declare -p cluster tag planned_nodes && declare -f slurm is_quiet unpin_unless_quiet)
  on_exit+=$'\ntrap unpin_unless_quiet EXIT\n'
  given+=("--comment=$tag")
}

# ---- Jobs

line=() id=() submitted=() held=() array_length=()
errors=$(mktemp)

clean_up() {
  rm -f "$errors"
  if ((${#submitted[@]})); then
    echo "error: not every job was submitted and released; cancelling ${#submitted[@]}" >&2
    printf '%s\n' "${submitted[@]}" | xargs scancel ${cluster[@]+"${cluster[@]}"} ||
      echo "error: cancel by hand: ${submitted[*]}" >&2
  fi
}
trap clean_up EXIT
trap 'exit 1' HUP INT PIPE TERM

# job NUMBER <COMMANDS
job() {
  IFS= read -r -d '' "line[$1]" || :
}

# submit NAME COMMANDS DEPENDENCY OPTION...: sets $answer to the id.
#
# Slurm forgets a job MinJobAge after its end, and then misjudges a new dependency on it. So the
# first jobs are held, and nothing ends before everything is submitted.
submit() {
  local when=--hold memory=("--mem=${mib}M") each=$(((mib + cpus - 1) / cpus))
  [[ -z $3 ]] || when=--dependency=$3
  [[ -z $per_cpu ]] || memory=("--mem-per-cpu=$((each > per_cpu ? each : per_cpu))M")
  [[ -z $per_gpu ]] || memory=()
  # A job whose parent failed must end, or those that only wait for it would hang too.
  if ! answer=$(slurm sbatch --nodes=1 --ntasks=1 --parsable --kill-on-invalid-dep=yes \
    --output=slurm-%j-%x.out "--job-name=$1" "--cpus-per-task=$cpus" ${memory[@]+"${memory[@]}"} \
    ${given[@]+"${given[@]}"} ${own[@]+"${own[@]}"} ${partition:+"--partition=$partition"} \
    "${@:4}" "$when" <<<"$job_header$on_exit$2" 2>"$errors"); then
    if [[ -z $per_cpu ]] && grep -q mem-per-cpu "$errors"; then
      per_cpu=0
      submit "$@"
      return
    fi
    fail "$1: $(<"$errors")"
  fi
  [[ ! -s $errors ]] || cat "$errors" >&2
  # The last line is ID or ID;CLUSTER.
  [[ ${answer##*$'\n'} =~ ^([0-9]+)(\;.*)?$ ]] || fail "sbatch answered without a job id: $answer"
  answer=${BASH_REMATCH[1]}
  submitted+=("$answer")
  [[ -n $3 ]] || held+=("$answer")
}

# depend TYPE NUMBER...: adds to $dependency. An argument cannot be of any length, so a job with
# thousands of parents waits for a few empty jobs that each wait for some of them.
depend() {
  local type=$1 number job ids=() relays=() seen=() at IFS=:
  shift
  for number; do
    job=${id[number]%_*}
    seen[job]=$((${seen[job]-0} + 1))
  done
  for number; do
    job=${id[number]%_*}
    if ((seen[job] == ${array_length[job]-1})); then
      ids+=("$job") seen[job]=0
    elif ((seen[job])); then
      ids+=("${id[number]}")
    fi
  done
  if ((${#ids[@]} > 2000)); then
    for ((at = 0; at < ${#ids[@]}; at += 2000)); do
      cpus=1 mib=32 submit relay : "$type:${ids[*]:at:2000}"
      relays+=("$answer")
    done
    ids=("${relays[@]}")
  fi
  ((${#ids[@]} == 0)) || dependency+=${dependency:+,}$type:${ids[*]}
}

# Sets $placement to the options that keep a job to the nodes that suit it.
place() {
  local constraint=${own_constraint:-$given_constraint}
  if [[ -n $features && $constraint == *'|'* && $constraint != *[[\(]* ]]; then
    constraint="($constraint)"
  fi
  constraint+=${constraint:+${features:+&}}$features
  exclude=${exclude:-$given_exclude}
  if [[ -n $only && $pin != always ]]; then
    all_nodes=${all_nodes-$(slurm sinfo --all --noheader --Node --format=node:%N | sed -n s/^node://p)}
    exclude=$(grep -vxFf <(tr , '\n' <<<"$only") <<<"$all_nodes${exclude:+$'\n'}$exclude" |
      sort -u | paste -sd,) || :
  fi
  placement=(${resources[@]+"${resources[@]}"} ${constraint:+"--constraint=$constraint"}
    ${exclude:+"--exclude=$exclude"})
}

# pinned NUMBER NAME REQUEST NODE PARTITIONS PARENTS WAITS
# shellcheck disable=SC2086 # The lists hold numbers.
pinned() {
  use_request "$3"
  if [[ $pin == always ]]; then
    share_partitions "$5" || [[ -z $is_chosen ]] || fail "node $4 is not in partition $partition"
    [[ -z $5 || (-n $shared && -z $partition) ]] || partition=${shared:-$5}
  fi
  dependency=''
  depend afterok $6
  depend afterany $7
  place
  submit "$2" "${line[$1]}" "$dependency" "--nodelist=$4" ${placement[@]+"${placement[@]}"}
  id[$1]=$answer
}

# queued NAME REQUEST PARENTS NUMBER...: equal jobs, which become arrays.
# shellcheck disable=SC2086
queued() {
  local name=$1 numbers at commands
  use_request "$2"
  dependency=''
  depend afterok $3
  place
  shift 3
  while (($#)); do
    numbers=("${@:1:array_size > 1 ? array_size : 1}")
    shift ${#numbers[@]}
    if ((${#numbers[@]} == 1)); then
      submit "$name" "${line[numbers[0]]}" "$dependency" ${placement[@]+"${placement[@]}"}
      id[numbers[0]]=$answer
      continue
    fi
    commands="case \$SLURM_ARRAY_TASK_ID in"$'\n'
    for at in "${!numbers[@]}"; do
      commands+="$at) ${line[numbers[at]]};;"$'\n'
    done
    submit "$name" "${commands}esac" "$dependency" "--array=0-$at" ${placement[@]+"${placement[@]}"}
    array_length[answer]=${#numbers[@]}
    for at in "${!numbers[@]}"; do
      id[numbers[at]]=${answer}_$at
    done
  done
}

# Starts the jobs, and shows why the first of them wait once Slurm has looked at them.
release() {
  local at pause reasons IFS=,
  for ((at = 0; at < ${#held[@]}; at += 500)); do
    slurm scontrol release "${held[*]:at:500}"
  done
  submitted=()
  printf '%s\n' "${id[@]}"
  for pause in 0.3 1 2; do
    sleep "$pause"
    reasons=$(slurm squeue --all --noheader --states=pending --jobs="${held[*]:0:500}" \
      --format='%i waits: %r') || :
    [[ $reasons =~ waits:\ (None|JobHeldUser) ]] || break
  done
  sed -n '/waits: None$/d; /waits:/s/^/note: job /p' <<<"$reasons" | sed 10q >&2 || :
}
