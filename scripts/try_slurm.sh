#!/usr/bin/env bash
# Run workflows/slurm.yaml on a one-node SLURM that this script starts and stops. Then end a job
# in the middle of a fit, and check that the model is the same.
# It needs root, Debian's slurm-wlm and munge, and an active environment with the hpc extra.
# Flags are passed on to `ftr run`.
set -euo pipefail

# SLURM's daemons listen on every interface, so give them a network that has only loopback.
if [ -z "${FTR_LOOPBACK_ONLY:-}" ]; then
  FTR_LOOPBACK_ONLY=1 exec unshare --net "$0" "$@"
fi
ip link set lo up
# SLURM resolves no name on a host whose only address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
daemons=()
stop() {
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap stop EXIT
chmod 755 "$work"
cd "$work"
mkdir state spool workflows
cp "$repo/data_catalog.yaml" .
cp "$repo/workflows/slurm.yaml" workflows/

node=$(hostname -s)
export SLURM_CONF=$work/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=6000
PartitionName=main Nodes=$node Default=YES State=UP
CONF

mungekey --create --keyfile munge.key
munged --foreground --force --key-file munge.key --socket "$work/munge.socket" \
  --pid-file munge.pid --seed-file munge.seed 2> munge.log &
daemons+=($!)
sleep 1
slurmctld -D 2> slurmctld.log &
daemons+=($!)
slurmd -D 2> slurmd.log &
daemons+=($!)

eventually() {
  for _ in $(seq 30); do
    [ "$("${@:2}")" = "$1" ] && return
    sleep 1
  done
  tail ./*.log >&2
  echo "'${*:2}' never gave '$1'." >&2
  exit 1
}
eventually idle sinfo --noheader --format %T
ftr run workflows/slurm.yaml --host 127.0.0.1 "$@"
test -s workflows/results/slurm.html
eventually "" squeue --noheader
echo "The workflow ran as $(scontrol --oneliner show job | wc -l) SLURM job(s), and none is left."

# A job of two workers ends in the middle of a fit, as it does when its wall time is up.
python -c "from ftr_dask import cases; cases.moving_disc(400, 401, 100).q.to_netcdf('run.nc')"
fit=(ftr fit -v run.nc --rank 10 --cluster slurm --workers 2 --workers-per-job 2 --memory-limit 2GB
  --host 127.0.0.1)
"${fit[@]}" -o undisturbed.zarr > /dev/null 2>&1
eventually "" squeue --noheader
"${fit[@]}" -o disturbed.zarr > /dev/null 2> fit.log &
fitting=$!
until grep -q "^  Distances" fit.log; do kill -0 "$fitting"; sleep 0.05; done
scancel "$(squeue --noheader --format %i)"
wait "$fitting"
grep "The batch job(s) .* ended" fit.log
grep "Submitted the batch job" fit.log
python -c "
import ftr_dask as ftr
one, other = (ftr.load(name).reconstruct() for name in ('undisturbed.zarr', 'disturbed.zarr'))
assert one.equals(other)"
eventually "" squeue --noheader
echo "The job was replaced, and the model is that of an undisturbed fit."
