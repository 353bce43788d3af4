"""What real sites' queues answer."""

from types import SimpleNamespace

import pytest

from ftr_dask.cluster import batch_jobs, batch_queue
from ftr_dask.cluster.batch_queue import Ticket
from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.messages import ClusterError


@pytest.mark.parametrize(
    ("answer", "ticket"),
    [
        ("Welcome to Cluster3\n2026\nSubmitted batch job 71\n", Ticket("71")),
        ("Submitted batch job 71 on cluster second\n", Ticket("71", "second")),
        ("71;second\n", Ticket("71", "second")),
        ("Welcome to Cluster3\n71.head2\n", Ticket("71")),
        ("Your job is 71\n", Ticket("71")),
    ],
)
def test_the_job_is_found_in_the_answer(answer, ticket):
    assert Ticket.in_answer(answer, r"(?P<job_id>\d+)") == ticket


@pytest.fixture
def site(monkeypatch):
    """Two jobs on a second cluster. `state` is what squeue says of either."""
    site = SimpleNamespace(state="", calls=[])

    def call(*words):
        site.calls.append(words)
        return f"CLUSTER: second\n{site.state}\n"

    monkeypatch.setattr(batch_queue, "call", call)
    commands = SimpleNamespace(submit_command="sh", cancel_command="scancel")
    settings = ClusterSettings(type="slurm", memory_limit="1GB", workers=2)
    site.jobs = batch_jobs.BatchJobs(SimpleNamespace(job_cls=commands), settings)
    site.jobs._jobs = [batch_jobs._BatchJob(f"ftr{k}", Ticket(k, "second"), 1e99) for k in "12"]
    return site


def test_a_reason_is_final_only_if_no_job_has_workers(site):
    site.state = "PENDING PartitionNodeLimit"
    site.jobs._take_roll({"ftr1"})
    site.jobs._drop_the_lost()
    assert site.calls[0][-4:] == ("-M", "second", "--jobs", "2")
    site.jobs._take_roll(set())
    with pytest.raises(ClusterError, match="can never start"):
        site.jobs._drop_the_lost()


def test_jobs_that_may_be_requeued_are_cancelled_at_the_end(site):
    site.state = "COMPLETING BeginTime"
    site.jobs._drop_the_lost()
    site.jobs.close()
    assert site.calls[-1] == ("scancel", "-M", "second", "1", "2")
