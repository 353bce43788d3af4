"""SLURM's and PBS's commands as shell scripts, whose jobs are process groups on this machine."""

import os
import signal
import sys
from contextlib import suppress

_COMMANDS = {"slurm": ("sbatch", "squeue", "scancel"), "pbs": ("qsub", "qstat", "qdel")}
_ANSWERS = {
    "slurm": ("echo RUNNING None", "echo PENDING $(cat $job.held)", "exit 0"),
    "pbs": (
        "echo '    job_state = R'",
        "echo '    job_state = Q'; echo \"    comment = $(cat $job.held)\"",
        "echo qstat: Unknown Job Id $job >&2; exit 153",
    ),
}
_DETACHED = "import subprocess as s, sys; print(s.Popen(sys.argv[1:], start_new_session=True, \
stdout=s.DEVNULL, stderr=s.DEVNULL).pid)"


class StandInQueue:
    """Submissions are numbered from 1. Each runs, unless it is to be refused or held."""

    def __init__(self, kind, folder):
        self.kind, self.folder = kind, folder
        running, held, gone = _ANSWERS[kind]
        submit = f"""printf x >> count; job=$(wc -c < count | tr -d ' ')
            [ -e $job.refused ] && cat $job.refused >&2 && exit 1
            cp "$1" $job.sh
            [ -e $job.held ] || '{sys.executable}' -Sc '{_DETACHED}' bash $job.sh > $job.pid
            echo $job"""
        ask = f"""for job; do :; done
            if [ -e $job.pid ]; then {running}; elif [ -e $job.held ]; then {held}
            else {gone}; fi"""
        cancel = """for job; do
            [ -e $job.pid ] && kill -9 -$(cat $job.pid); rm -f $job.pid $job.held; done"""
        folder.mkdir()
        for name, body in zip(_COMMANDS[kind], (submit, ask, cancel)):
            (folder / name).write_text(f"#!/bin/sh\ncd '{folder}'\n{body}\n")
            (folder / name).chmod(0o755)

    @property
    def submissions(self):
        return len((self.folder / "count").read_text())

    @property
    def jobs(self):
        live = {int(f.stem) for f in self.folder.iterdir() if f.suffix in (".pid", ".held")}
        return [job for job in range(1, self.submissions + 1) if job in live]

    def refuse(self, job, message):
        (self.folder / f"{job}.refused").write_text(message)

    def hold(self, job, reason):
        (self.folder / f"{job}.held").write_text(reason)

    def end_running_jobs(self):
        for file in self.folder.glob("*.pid"):
            with suppress(ProcessLookupError):
                os.killpg(int(file.read_text()), signal.SIGKILL)
            file.unlink()
