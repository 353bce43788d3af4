"""The fields in a series of files that VTK reads."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.settings import OUR_MARK
from ftr_dask.sources.access.source import Source
from ftr_dask.sources.access.vtk_process import VtkError, require_vtk
from ftr_dask.sources.formats.diagnosis import cause_of
from ftr_dask.sources.formats.protocol import FileVariable, Lost, Members, Node, UnreadableError
from ftr_dask.sources.mesh_formats.layouts import MeshLayout
from ftr_dask.sources.mesh_formats.mesh_series import Listed, MeshSeries, spread
from ftr_dask.sources.mesh_formats.stepwise import local_only
from ftr_dask.sources.mesh_formats.vtk_files import (
    PARALLEL_SUFFIXES,
    VTK_SUFFIXES,
    VtkArray,
    VtkLayout,
    VtkPiece,
    VtkStep,
    listed_in,
)
from ftr_dask.sources.mesh_formats.vtk_steps import VTK_INDEXES, steps_of

_BOOKKEEPING = re.compile(
    r"vtk[A-Z]\w+|(cell|patch|proc|point)ID|(Global|Pedigree)\w*Ids?|ids|(object|file)_id"
)
# VTK reads so much in about a second. A series within both is looked at in full when it is opened.
_FEW_BYTES, _FEW_FILES = 2**24, 128
_FAULTS = (VtkError, OSError, ValueError)

_INDIRECT = ("EnSight", "Nek5000", "VTKHDF")  # whose further files only VTK knows


class VtkSeries:
    def guess_can_open(self, source: Source) -> bool:
        return public_name(source.path).lower().endswith((*VTK_SUFFIXES, *VTK_INDEXES))

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        path = local_only(source, "VTK")
        require_vtk("VTK's files")
        yield node_of(steps_of(path), {OUR_MARK: ""} if source.is_ours else {})


def node_of(steps: list[VtkStep], attrs: dict[str, Any]) -> Node:
    """The fields of the `steps`."""
    inventory, names = _StepInventory(steps), {}
    for array in sorted(
        {VtkArray(*a) for pieces in inventory.seen.values() for p in pieces for a in p.arrays}
    ):
        if not _BOOKKEEPING.fullmatch(array.name):
            # Where both are there, the points' values are interpolated from the cells'.
            names[f"{array.name}@point" if array.name in names else array.name] = array

    def variable(name: str) -> FileVariable | None:
        return _VtkField(name, names[name], inventory) if name in names else None

    return Node({}, Members(names.keys, variable), attrs.copy)


class _StepInventory:
    """The pieces of those `steps` that were `seen`, and why others are `gone`."""

    def __init__(self, steps: list[VtkStep]) -> None:
        self.steps = steps
        self.seen: dict[int, list[VtkPiece]] = {}
        self.gone = {
            k: f"{file}, which is missing"
            for k, step in enumerate(steps)
            for file in step.files
            if not os.path.exists(file)
        }
        self.present = [k for k in range(len(steps)) if k not in self.gone]
        if not self.present:
            raise UnreadableError(
                f"it lists {steps[0].files[0] if steps else 'no file'}, and none that exists"
            )
        leaves = steps[self.present[0]].leaves()
        size = sum(map(os.path.getsize, leaves)) * (1 if steps[0].kind else len(steps))
        is_small = size <= _FEW_BYTES and len(leaves) * len(steps) <= _FEW_FILES
        self.look_at(self.present if is_small else spread(self.present))

    def look_at(self, steps: list[int]) -> None:
        for k in (k for k in steps if k not in self.seen):
            try:
                self.seen[k] = self.steps[k].pieces()
            except _FAULTS as error:
                if k == self.present[0]:
                    raise
                # The last may still be being written. Any other is named when it is read.
                if k == self.present[-1]:
                    self.gone[k] = f"a file that cannot be read ({cause_of(error)})"


def _holding(pieces: list[VtkPiece], array: VtkArray) -> list[VtkPiece]:
    """Of a piece that is there twice, the last."""
    return [*{piece.identity: piece for piece in pieces if array in piece.arrays}.values()]


class _VtkField(MeshSeries):
    def __init__(self, name: str, array: VtkArray, inventory: _StepInventory) -> None:
        self._array, self._steps = array, inventory.steps
        self._inventory: _StepInventory | None = inventory
        self.names_its_files = self._steps[0].kind not in _INDIRECT
        held = [
            pieces for k in sorted(inventory.seen) if (pieces := _holding(inventory.seen[k], array))
        ]
        kinds = [pieces[0].arrays[array] for pieces in held]
        floats = [dtype for _, dtype in kinds if dtype.kind == "f"]
        times = [step.time for step in self._steps if step.time is not None]
        super().__init__(
            name,
            times if len(times) == len(self._steps) else len(self._steps),
            VtkLayout(held[0], array.location),
            kinds[0][0],
            np.result_type(*floats or [dtype for _, dtype in kinds]),
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_inventory": None}  # workers only read

    def listed(self, step: int) -> Listed:
        pieces = _holding(self._steps[step].pieces(self._array), self._array)
        if not pieces:
            return Listed(self.first, None)
        values = [piece.values for piece in pieces if piece.values is not None]
        joined = values[0] if len(values) == 1 else np.concatenate(values)
        return Listed(VtkLayout(pieces, self._array.location), joined)

    def probed(self) -> dict[int, MeshLayout]:
        assert self._inventory
        held = {k: _holding(pieces, self._array) for k, pieces in self._inventory.seen.items()}
        layouts = {VtkLayout(held[k], self._array.location): k for k in sorted(held) if held[k]}
        chosen = spread([*layouts.values()])
        return {k: layout for layout, k in layouts.items() if k in chosen}

    def files(self) -> list[str]:
        found = dict.fromkeys(file for step in self._steps for file in step.files)
        unread = list(found)
        while unread:
            if (file := unread.pop()).lower().endswith((".vtm", *PARALLEL_SUFFIXES)):
                with suppress(*_FAULTS):  # a damaged one is named when it is read
                    pieces = [piece for piece in listed_in(file) if piece not in found]
                    found |= dict.fromkeys(pieces)
                    unread += pieces
        return [*filter(os.path.exists, found)]

    def lost(self) -> list[Lost]:
        inventory = self._inventory
        assert inventory
        if not all(_holding(pieces, self._array) for pieces in inventory.seen.values()):
            inventory.look_at(inventory.present)
        lacking = [k for k, pieces in inventory.seen.items() if not _holding(pieces, self._array)]
        causes = dict.fromkeys(lacking, f"a file that has no '{self._array.name}'") | inventory.gone
        return [self.absent(k, cause) for k, cause in causes.items()]
