"""One model from several, whose variables have modes of their own and may share some."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftr_dask.engine.matrix import Matrix, Row, stacked
from ftr_dask.form.base import Block, Form
from ftr_dask.rom.model import ReducedModel, Variable


class LowRank(NamedTuple):
    """The field `coefficients` (times, n) · `modes`."""

    coefficients: np.ndarray
    modes: Matrix


class Part(NamedTuple):
    """A variable's `form`, and the low-rank `fields` of its blocks by their names."""

    form: Form
    fields: dict[str, LowRank]

    @property
    def terms(self) -> list[tuple[str, int]]:
        """Each block's name and a mode of it: their first modes in turn, and then their second.

        So the first k are a model too. The level set comes after the states, which need no front.
        """
        counts = {name: field.modes.height for name, field in reversed(self.fields.items())}
        at_most = max(counts.values(), default=0)
        return [(name, k) for k in range(at_most) for name, count in counts.items() if k < count]


def assembled(parts: Sequence[Part]) -> ReducedModel:
    """With a variable for each part. A field that several parts have is kept once."""
    columns: dict[Row, np.ndarray] = {}
    counts = []
    for place in range(max(len(part.terms) for part in parts)):
        for part in parts:
            for name, k in part.terms[place : place + 1]:
                coefficients, modes = part.fields[name]
                columns.setdefault(Row(modes, k), coefficients[:, k])
        counts.append(len(columns))
    rows, variables = list(columns), []
    for form, fields in parts:
        blocks = {name: block.at(()) for name, block in form.blocks.items()}
        for name, (_, modes) in fields.items():
            places = [rows.index(Row(modes, k)) for k in range(modes.height)]
            is_all = places == [*range(len(rows))]
            blocks[name] = Block(None if is_all else tuple(places), blocks[name].offset)
        variables.append(Variable(replace(form, **blocks)))
    sources = {row.matrix for row in rows}
    return ReducedModel(
        np.column_stack([*columns.values()]),
        sources.pop() if len(sources) == 1 else stacked(rows),
        variables,
        modes_by_rank=None if len(counts) == len(rows) else counts,
    )
