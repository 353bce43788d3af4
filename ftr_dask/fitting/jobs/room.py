"""Whether the disks have room for a job. An object store always has."""

import shutil
from pathlib import Path

from ftr_dask.engine.location import Location
from ftr_dask.messages import InputError, size_text, warn


def check_room(
    scratch: Location,
    scratch_bytes: int,
    store: Location,
    store_bytes: int,
    at_least: int | None = None,
) -> None:
    """Refuse a job whose output, or the `at_least` scratch, has no room; warn if the most has none.

    Resumed work counts as written.
    """
    if scratch.is_local:
        folder, beside = _existing(scratch), -sum(scratch.sizes().values())
        if store.is_local and _existing(store).stat().st_dev == folder.stat().st_dev:
            beside += store_bytes
        _need(folder, (scratch_bytes if at_least is None else at_least) + beside, "--scratch")
        if scratch_bytes + beside > (free := shutil.disk_usage(folder).free):
            warn(
                f"If the data does not pack well, the job needs up to "
                f"{size_text(scratch_bytes + beside)} in {folder}, which has {size_text(free)} "
                "free. Should the disk fill up, make room, and run the same command again."
            )
    if store.is_local:
        _need(_existing(store), store_bytes, "-o")


def _existing(location: Location) -> Path:
    return next(parent for parent in Path(location).parents if parent.exists())


def _need(folder: Path, size: int, flag: str) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The job needs at least {size_text(size)} of disk in {folder}, which has "
            f"{size_text(free)} free. Point {flag} at a larger disk, or take less of the "
            "data with --select."
        )
