"""The batch jobs of a cluster, from submission to cancellation.

dask-jobqueue writes their scripts. Its own upkeep is not used: it never replaces a job of several
workers, or one that was refused (dask/distributed#9102).
"""

import itertools
import math
import re
import shutil
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ftr_dask.cluster.batch_queue import Refusal, Standing, Ticket, call, cancel, standing
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.cluster.supply import Supply
from ftr_dask.messages import ClusterError, InputError, listing, log

_QUEUE_POLL_SECONDS, _ASKED_AT_ONCE = 30, 10  # sites ask that their queues be asked seldom
_SOON_SECONDS = 3  # to the next poll when something has changed; it still spares the queue
_SILENT_SECONDS = 600  # longer than a queue's own restart, in which it lists no job
# Exponential back-off, which outlasts a short outage of the queue.
_FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS, _MAX_FAILURES = 2, 300, 8
_SURPLUS_SECONDS = 30  # a pause between passes should not cost a place in the queue


@dataclass
class _BatchJob:
    """`heard` is when it last had a worker or was known to wait, `asked` when the queue was."""

    name: str
    ticket: Ticket
    heard: float
    asked: float = 0.0
    has_joined: bool = False
    workers: set[str] = field(default_factory=set)
    standing: Standing = field(default_factory=lambda: Standing("waiting"))

    @property
    def id(self) -> str:
        return self.ticket.number


class BatchJobs(Supply):
    """Keeps between the least and the most jobs that the `settings` ask for in the queue."""

    def __init__(self, cluster: Any, settings: ClusterSettings) -> None:
        super().__init__(settings.max_wait)
        self._cluster, self._settings = cluster, settings
        self._submit_command = cluster.job_cls.submit_command
        if not shutil.which(self._submit_command.split()[0]):
            raise InputError(
                f"There is no `{self._submit_command}` here. Run this on the cluster's login "
                "node, or use --cluster local."
            )
        self.min_jobs = math.ceil((settings.workers or 1) / settings.workers_per_job)
        self._max_jobs = math.ceil((settings.max_workers or 0) / settings.workers_per_job)
        self._jobs: list[_BatchJob] = []
        self._may_return: list[_BatchJob] = []
        self._numbers = itertools.count()
        self._has_had_workers = False
        self._failures, self._trouble, self._is_passing = 0, "", False
        self._next_submission = 0.0
        self._next_poll = time.monotonic() + _QUEUE_POLL_SECONDS
        self._needed_at = time.monotonic()

    def keep_up(self, names: set[str]) -> None:
        self._take_roll(names)
        if time.monotonic() >= self._next_poll:
            self._drop_the_lost()
            self._next_poll = time.monotonic() + _QUEUE_POLL_SECONDS
        self._give_up_if_hopeless()
        wanted = self._wanted()
        while len(self._jobs) < wanted and time.monotonic() >= self._next_submission:
            self._submit()
        self._give_up_if_hopeless()
        if len(self._jobs) <= wanted:
            self._needed_at = time.monotonic()
        elif time.monotonic() > self._needed_at + _SURPLUS_SECONDS:
            self._retire(min(self._jobs, key=lambda job: len(job.workers)))

    def awaiting(self) -> str:
        if not self._jobs:
            return f"{self._trouble or 'the jobs have ended'}, and another is to be submitted"
        job = self._jobs[0]
        states = Counter(job.standing.state for job in self._jobs)
        counts = ", ".join(f"{count} {state}" for state, count in states.items())
        reason = f" ({job.standing.reason})" if job.standing.reason else ""
        return (
            f"the queue has the job(s) {listing([j.id for j in self._jobs], 5)}: {counts}{reason}"
        )

    def close(self) -> None:
        """Cancel all jobs."""
        self._cancel(self._jobs + self._may_return)

    def _take_roll(self, names: set[str]) -> None:
        by_job: dict[str, set[str]] = {}
        for name in names:  # a job's several workers add -0, -1, ... to its name
            by_job.setdefault(re.sub(r"-\d+$", "", name), set()).add(name)
        for job in self._jobs:
            had_workers, job.workers = bool(job.workers), by_job.get(job.name, set())
            if job.workers:
                self._failures *= job.has_joined
                job.heard, job.standing = time.monotonic(), Standing("running")
                job.has_joined = self._has_had_workers = True
            elif had_workers:
                self._next_poll = min(self._next_poll, time.monotonic() + _SOON_SECONDS)

    def _drop_the_lost(self) -> None:
        absent = sorted((job for job in self._jobs if not job.workers), key=lambda job: job.asked)
        lost = []
        for job in absent[:_ASKED_AT_ONCE]:
            was, job.standing = job.standing, standing(self._settings.kind, job.ticket)
            now = job.asked = time.monotonic()
            is_silent = job.standing.state == "running" or job.has_joined
            if job.standing.state == "waiting" or was.state == "waiting" or not is_silent:
                job.heard = now
            if job.standing.is_hopeless and not any(other.workers for other in self._jobs):
                raise ClusterError(
                    f"The batch job {job.id} can never start: {job.standing.reason}. Check the "
                    "queue, account, walltime and memory."
                )
            if job.standing.state == "ended" or now > job.heard + _SILENT_SECONDS:
                lost.append(job)
        self._cancel([job for job in lost if job.standing.state != "ended"])
        self._may_return += [job for job in lost if job.standing.may_return]
        self._jobs = [job for job in self._jobs if job not in lost]
        if used := [job.id for job in lost if job.has_joined]:
            log.info("The batch job(s) %s ended.", listing(used))
        if unused := [job.id for job in lost if not job.has_joined]:
            self._failed(
                f"the batch job(s) {listing(unused)} ended before a worker joined. Their output "
                "files say why. Often the compute nodes cannot reach this one (set --interface), "
                f"or cannot run {sys.executable}",
                is_passing=False,
            )

    def _wanted(self) -> int:
        if self._max_jobs <= self.min_jobs:
            return self.min_jobs
        workers = self._cluster.sync(_adaptive_target, self._cluster.scheduler)
        return min(
            max(math.ceil(workers / self._settings.workers_per_job), self.min_jobs), self._max_jobs
        )

    def _submit(self) -> None:
        name, cluster = f"ftr{next(self._numbers)}", self._cluster
        address = cluster.scheduler.contact_address or cluster.scheduler.address
        script = cluster.job_cls(address, name=name, **cluster.new_spec["options"])
        try:
            with script.job_file() as file:
                answer = call(self._submit_command, file)
            ticket = Ticket.in_answer(answer, script.job_id_regexp)
        except Refusal as refusal:
            self._failed(
                f"`{self._submit_command}` refused the job: {refusal}. Check the queue, account, "
                "walltime and memory",
                refusal.is_passing,
            )
            return
        self._jobs.append(_BatchJob(name, ticket, heard=time.monotonic()))
        if self._has_had_workers:
            log.info("Submitted the batch job %s.", ticket.number)

    def _failed(self, trouble: str, is_passing: bool) -> None:
        delay = min(_FIRST_RETRY_SECONDS * 2 ** min(self._failures, 20), _MAX_RETRY_SECONDS)
        self._failures += 1
        self._trouble, self._is_passing = trouble, is_passing
        self._next_submission = time.monotonic() + delay
        if not self._is_hopeless():
            log.warning("Trying again in %.0f s, as %s.", delay, trouble)

    def _is_hopeless(self) -> bool:
        """What has never worked is most likely set up wrongly, so it is not tried again."""
        deserves_patience = self._has_had_workers or self._is_passing
        return not self._jobs and self._failures > _MAX_FAILURES * deserves_patience

    def _give_up_if_hopeless(self) -> None:
        if self._is_hopeless():
            raise ClusterError(f"No job will start: {self._trouble}.")

    def _retire(self, job: _BatchJob) -> None:
        if job.workers:
            retire = self._cluster.scheduler.retire_workers
            self._cluster.sync(retire, names=[*job.workers], close_workers=True)
        self._cancel([job])
        self._jobs.remove(job)

    def _cancel(self, jobs: list[_BatchJob]) -> None:
        cancel(self._cluster.job_cls.cancel_command, [job.ticket for job in jobs])


async def _adaptive_target(scheduler: Any) -> int:
    """The workers that the `scheduler` wants. Its state may be read only on its own event loop."""
    return scheduler.adaptive_target()
