"""Where workers come from, and who replaces those that are lost."""

import math
import time
from typing import Any

# dask gives a nanny 15 s to restart its worker. A loaded machine needs far more patience.
_RESTART_SECONDS, _LOCAL_PATIENCE_SECONDS = 16, 600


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
        self._cluster, self._last_complete = cluster, time.monotonic()
        self._grace = _RESTART_SECONDS

    def keep_up(self, names: set[str]) -> None:
        planned = self._cluster.plan
        missing = [name for name in planned if str(name) not in names]
        if not missing:
            self._last_complete, self._grace = time.monotonic(), _RESTART_SECONDS
        elif time.monotonic() > self._last_complete + self._grace:
            self._grace *= 3  # so that one which is slow to start is not replaced for ever
            self._cluster.sync(self._cluster.scale_down, missing)
            self._cluster.scale(len(planned))

    def awaiting(self) -> str:
        if not self._cluster.plan:
            return "the local cluster is scaled to none"
        return "those on this machine died, often for lack of memory, and are being restarted"


def supply_of(client: Any) -> Supply:
    """That of a cluster that the caller has made."""
    from distributed import LocalCluster

    return LocalSupply(client.cluster) if isinstance(client.cluster, LocalCluster) else Supply()
