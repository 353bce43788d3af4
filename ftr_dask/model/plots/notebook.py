"""Figures for pyplot, which a notebook shows once."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class _ShownOnce(Figure):
    """A notebook shows a cell's result, and then each figure that pyplot still has open."""

    def _repr_html_(self) -> Any:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return super()._repr_html_()  # type: ignore[misc]


def new_figure(**options: Any) -> Figure:
    return pyplot.figure(FigureClass=_ShownOnce, **options)
