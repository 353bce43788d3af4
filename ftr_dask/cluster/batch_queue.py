"""The commands of SLURM and PBS, and what their answers mean."""

import re
import shlex
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

_ANSWER_SECONDS = 60  # a busy queue is slow, and a hung one must not hang the job
_GONE = re.compile("invalid job id|unknown job id|has finished", re.I)
_PASSING = re.compile(
    "timed? ?out|temporar|try again|unable to contact|connect|busy|zero bytes|end of file", re.I
)
_HOPELESS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|Invalid(Account|QOS)|NeverSatisfied"
    r"|(QOS|Assoc)Max\w*PerJob|Can Never Run"
)
_SLURM_ENDED = re.compile(
    "COMPLET|CANCELLED|FAIL|TIMEOUT|PREEMPTED|OUT_OF_MEMORY|DEADLINE|REVOKED|^(CG|CD|CA|TO)$"
)
_SLURM_REQUEUES = re.compile("COMPLETING|PREEMPTED|NODE_FAIL|^CG$")
# A site's banner may come first, with numbers of its own.
_SLURM_NUMBER = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")
_BARE_NUMBER = re.compile(r"^(\d+)(?:;(\S+)|\.\S+)?\s*$", re.M)  # of PBS, or sbatch --parsable


class Refusal(Exception):
    """A command failed. The argument is what it said."""

    @property
    def is_passing(self) -> bool:
        """Whether the queue was out of reach, as against unwilling."""
        return bool(_PASSING.search(str(self)))


@dataclass(frozen=True)
class Standing:
    """A job's `state`, and the queue's `reason` for it. That of a queue that is down is unknown."""

    state: Literal["waiting", "running", "ended", "unknown"]
    reason: str = ""

    @property
    def is_hopeless(self) -> bool:
        """Whether the job asks for what the queue will never give."""
        return self.state == "waiting" and bool(_HOPELESS.search(self.reason))

    @property
    def may_return(self) -> bool:
        """Whether a job that has ended may be put back in the queue."""
        return self.state == "ended" and bool(_SLURM_REQUEUES.search(self.reason))


class Ticket(NamedTuple):
    """A job's `number`, and the `cluster` that it went to, if that is not the default one."""

    number: str
    cluster: str | None = None

    @classmethod
    def in_answer(cls, answer: str, usual: str) -> "Ticket":
        """From what the submission printed. The `usual` pattern of a number is the last resort."""
        if found := _SLURM_NUMBER.search(answer) or _BARE_NUMBER.search(answer):
            return cls(*found.groups())
        if found := re.search(usual, answer):
            return cls(found["job_id"])
        raise Refusal(f"it gave no job's number, but {answer.strip()!r}")


def _on(cluster: str | None) -> list[str]:
    return ["-M", cluster] if cluster else []


def cancel(command: str, tickets: list[Ticket]) -> None:
    for cluster in {ticket.cluster for ticket in tickets}:
        with suppress(Refusal):  # a job that is left finds no scheduler, and ends
            call(command, *_on(cluster), *[t.number for t in tickets if t.cluster == cluster])


def call(command: str, *arguments: str) -> str:
    """What a command prints. Ctrl-C does not reach it, so that no job's number is lost."""
    try:
        done = subprocess.run(
            [*shlex.split(command), *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            check=False,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise Refusal(f"it timed out after {_ANSWER_SECONDS} s") from None
    except OSError as error:
        raise Refusal(str(error)) from None
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).split())
        raise Refusal(said or f"exit status {done.returncode}")
    return done.stdout


def standing(kind: str, job: Ticket) -> Standing:
    """Ask the queue about a job."""
    try:
        if kind == "slurm":
            which = [*_on(job.cluster), "--jobs", job.number]
            return _in_slurm(call("squeue", "--noheader", "--format=%T %r", *which))
        return _in_pbs(call("qstat", "-f", job.number))
    except Refusal as refusal:
        return (
            Standing("ended") if _GONE.search(str(refusal)) else Standing("unknown", str(refusal))
        )


def _in_slurm(answer: str) -> Standing:
    answer = re.sub(r"(?m)^CLUSTER: .*", "", answer)  # which -M adds
    state, _, reason = answer.strip().partition(" ")
    if not state or _SLURM_ENDED.search(state):
        return Standing("ended", state)
    return Standing("running") if state == "RUNNING" else Standing("waiting", reason)


def _in_pbs(answer: str) -> Standing:
    fields = dict(re.findall(r"^\s*(\w+) = (.*)$", answer.replace("\n\t", ""), re.M))
    state = fields.get("job_state", "").strip()
    if not answer.strip() or state in ("C", "E", "F", "X"):
        return Standing("ended")
    return Standing("running") if state == "R" else Standing("waiting", fields.get("comment", ""))
