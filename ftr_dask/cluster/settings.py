"""Where a job runs, as flags or a workflow's ``cluster:`` section give it."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import dask.config
import pydantic
from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, BeforeValidator

from ftr_dask.settings import Count, Settings

_EXISTING = {"scheduler", "scheduler_file"}
_SIZE = {"workers", "threads", "memory_limit"}
_BATCH = {"queue", "account", "walltime", "workers_per_job", "max_workers", "lifetime"}
_BATCH |= {"interface", "host", "max_wait"}
_KEYS = {"local": _SIZE, "scheduler": _EXISTING | {"max_wait"}}
_KEYS |= {"slurm": _SIZE | _BATCH, "pbs": _SIZE | _BATCH}


def _matching(pattern: str, form: str) -> AfterValidator:
    """These values go into a job script, so nothing passes that a shell could act on."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"{text!r} is not {form}")
        return text

    return AfterValidator(check)


def _quantity(parse: Callable[[Any], Any], example: str) -> BeforeValidator:
    def read(text: Any) -> float:
        try:
            value = float(parse(text))
        except (ValueError, KeyError, TypeError, IndexError, OverflowError):
            value = 0
        if not 0 < value < float("inf"):
            raise ValueError(f"{text!r} is not an amount such as {example}")
        return value

    return BeforeValidator(read)


Name = Annotated[str, _matching(r"\w[\w.,@:+-]*", "a name of letters, digits and . , @ : + - _")]


class ClusterSettings(Settings):
    """docs/clusters.md explains each key."""

    type: Literal["local", "scheduler", "slurm", "pbs"] | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    workers: Count | None = None
    threads: Count = 1
    memory_limit: Annotated[float, _quantity(parse_bytes, "4GB")] | None = None
    queue: Name | None = None
    account: Name | None = None
    walltime: Annotated[str, _matching(r"\d+:\d\d:\d\d", "hours:minutes:seconds")] = "01:00:00"
    workers_per_job: Count = 1
    max_workers: Count | None = None
    lifetime: Annotated[float, _quantity(parse_timedelta, "55m")] | None = None
    interface: Name | None = None
    host: Name | None = None
    max_wait: Annotated[float, _quantity(parse_timedelta, "12h")] = 24 * 3600.0

    @property
    def kind(self) -> str:
        return self.type or ("scheduler" if self.model_fields_set & _EXISTING else "local")

    @pydantic.model_validator(mode="before")
    @classmethod
    def _sized_by_the_site(cls, given: Any) -> Any:
        """Without a memory limit, a job has the shape that dask-jobqueue is configured for."""
        if not isinstance(given, dict) or given.get("type") not in ("slurm", "pbs"):
            return given
        site = dask.config.get(f"jobqueue.{given['type']}", None) or {}
        if given.get("memory_limit") is not None or not site.get("memory"):
            return given
        cores, threads = int(site.get("cores") or 1), int(given.get("threads") or 1)
        workers = int(
            given.get("workers_per_job") or site.get("processes") or cores // threads or 1
        )
        shape = {"workers_per_job": workers, "threads": max(cores // workers, 1)}
        return shape | given | {"memory_limit": parse_bytes(site["memory"]) // workers}

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if stray := sorted(self.model_fields_set - _KEYS[self.kind] - {"type"}):
            raise ValueError(
                f"{', '.join(stray)} cannot apply to a cluster of the type '{self.kind}'; leave "
                "that out, or change the type (--cluster)"
            )
        if self.kind == "scheduler" and len(self.model_fields_set & _EXISTING) != 1:
            raise ValueError("give either the scheduler's address or its file")
        if self.kind in ("slurm", "pbs") and self.memory_limit is None:
            raise ValueError("a batch job must ask for memory; give memory_limit (--memory-limit)")
        if (self.max_workers or 2**62) < (self.workers or 1):
            raise ValueError("max_workers is below workers; raise it")
        if self.interface and self.host:
            raise ValueError("give interface or host, not both")
        return self

    def overridden(self, flags: dict[str, Any]) -> dict[str, Any]:
        """The flags, and those of these settings that still apply beside them."""
        flags = {key: value for key, value in flags.items() if value is not None}
        kind = flags.get("type") or ("scheduler" if flags.keys() & _EXISTING else self.kind)
        if (
            kind == "scheduler"
            and flags.keys() - {"max_wait"}
            and not flags.keys() & {"type", *_EXISTING}
        ):
            kind = "local"
        kept = self.model_fields_set & _KEYS[kind] - (
            _EXISTING if flags.keys() & _EXISTING else set()
        )
        named = {"type": kind} if flags or self.model_fields_set else {}
        return {key: getattr(self, key) for key in kept} | flags | named
