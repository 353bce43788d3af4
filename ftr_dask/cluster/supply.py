"""Where workers come from, and who replaces those that are lost."""

import math
import time
from typing import Any

# No tight loop of restarts, and patience for a loaded machine.
_RESTART_SECONDS, _LOCAL_PATIENCE_SECONDS = 5, 600


class Supply:
    """Workers that someone else provides. With none, a job waits `patience` seconds."""

    def __init__(self, patience: float = math.inf) -> None:
        self.patience = patience

    def keep_up(self, names: set[str]) -> None:
        """Replace what is lost, given the `names` of the workers there are, or raise."""

    def awaiting(self) -> str:
        """What a job that has no worker is waiting for."""
        return "the scheduler has none, and only its owner can start some"


class LocalSupply(Supply):
    """The workers of a `LocalCluster`.

    A nanny restarts its worker. But dask closes the nanny for good if that takes over 15 s, as on
    a busy machine, and a nanny gives up if its worker dies while starting.
    """

    def __init__(self, cluster: Any) -> None:
        super().__init__(_LOCAL_PATIENCE_SECONDS)
        self._cluster, self._next_restart = cluster, 0.0

    def keep_up(self, names: set[str]) -> None:
        if len(names) < len(self._cluster.worker_spec) and time.monotonic() > self._next_restart:
            self._next_restart = time.monotonic() + _RESTART_SECONDS
            self._cluster.loop.add_callback(self._restart)

    def awaiting(self) -> str:
        if not self._cluster.worker_spec:
            return "the local cluster is scaled to none"
        return "those on this machine died, often for lack of memory, and are being restarted"

    def _restart(self) -> None:
        cluster = self._cluster
        for name, nanny in list(cluster.workers.items()):
            if nanny.status.name in ("closed", "failed"):
                del cluster.workers[name]
        if cluster.worker_spec.keys() - cluster.workers.keys():
            cluster.scale(len(cluster.worker_spec))


def supply_of(client: Any) -> Supply:
    """That of a cluster that the caller has made."""
    from distributed import LocalCluster

    return LocalSupply(client.cluster) if isinstance(client.cluster, LocalCluster) else Supply()
