"""TIFF, through tifffile: its stored values, along the axes that ImageJ, OME or GeoTIFF give."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any

import numpy as np

from ftr_dask.field.decoding import float_type
from ftr_dask.sources.formats.picture import Stack, check_size, without_transparent
from ftr_dask.sources.formats.protocol import CUT_SHORT, UnreadableError
from ftr_dask.sources.formats.tiff_scales import scales_of

_DIMENSIONS = {"T": "time", "Z": "z", "C": "channel", "S": "band", "R": "run"}
_COLOURS, _ALPHAS = (2, 6), (1, 2)  # RGB and YCbCr; the two kinds of extra sample


@contextmanager
def tiff_file(file: IO[bytes]) -> Iterator["_TiffFile"]:
    import tifffile  # slow to import

    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        if not len(tiff.pages):
            raise UnreadableError(CUT_SHORT)
        # Each file of an OME set describes all. Their names tell the same, and need no others.
        is_set = len({*re.findall(r'FileName="([^"]*)"', tiff.pages.first.description)}) > 1
    file.seek(0)
    with tifffile.TiffFile(file, **{"is_ome": False} if is_set else {}) as tiff:  # type: ignore[arg-type]
        yield _TiffFile(tiff)


class _TiffFile:
    def __init__(self, tiff: Any) -> None:
        self._tiff, self._page = tiff, tiff.pages.first
        check_size(self._page.size // self._page.samplesperpixel)
        self._series = [each for each in tiff.series if not each.keyframe.is_reduced]
        if any(each.shape != self._series[0].shape for each in self._series):
            raise UnreadableError("its pages differ in size. Save those of one series alone")
        self._check_whole()

    def _check_whole(self) -> None:
        """tifffile reads the pages that it finds, and only logs that others are missing."""
        tiff, handle = self._tiff, self._tiff.filehandle
        handle.seek(tiff.pages.next_page_offset)
        link = handle.read(tiff.tiff.offsetsize)
        promised = (tiff.imagej_metadata or {}).get("images", 0) * self._page.size
        promised += sum(math.prod(each["shape"]) for each in tiff.shaped_metadata or ())
        is_last = link == bytes(tiff.tiff.offsetsize)
        if not is_last or promised > sum(each.size for each in tiff.series):
            raise UnreadableError(CUT_SHORT)

    @cached_property
    def _samples(self) -> int:
        """Of a pixel, less any alpha."""
        return self._page.samplesperpixel - self._has_alpha

    @property
    def _has_alpha(self) -> bool:
        return any(kind in _ALPHAS for kind in self._page.extrasamples[-1:])

    @cached_property
    def _pages(self) -> dict[str, int]:
        """The dimensions that the pages run through, in their order."""
        series = self._series[0]
        outer = [(k, n) for k, n in zip(series.axes, series.shape) if n > 1]
        while math.prod(n for _, n in outer) > series.size // self._page.size:
            outer.pop()
        if len(self._series) > 1:  # OME's are other places; other writers start one for each frame
            outer.insert(0, ("R" if self._tiff.is_ome else "Q", len(self._series)))
        named = {_DIMENSIONS.get(axis) for axis, _ in outer}
        spare = (dim for dim in ("time", "z", "channel", "run", "case") if dim not in named)
        return {_DIMENSIONS.get(axis) or next(spare): n for axis, n in outer}

    @cached_property
    def stack(self) -> Stack:
        page, sizes = self._page, dict(self._pages)
        is_colour = page.photometric in _COLOURS and self._samples == 3
        if page.imagedepth > 1:
            sizes["z"] = page.imagedepth
        if self._samples > 1 and not is_colour:
            sizes["band"] = self._samples
        frame = self._oriented(np.broadcast_to(0, (page.imagelength, page.imagewidth))).shape
        no_data = {"_FillValue": page.nodata} if "GDAL_NODATA" in page.tags else {}
        dtype, bits = float_type(page.dtype), int(np.max(page.bitspersample))
        return Stack(
            sizes, (frame[0], frame[1]), is_colour, bits, dtype, scales_of(self._tiff), no_data
        )

    def frame(self, index: Mapping[str, int]) -> np.ndarray:
        place = [index[dim] for dim in self._pages]
        number = int(np.ravel_multi_index(place, [*self._pages.values()])) if place else 0
        # (planes of samples, depth, y, x, samples of a pixel)
        stored = self._stored(number).reshape(self._page.shaped)[
            :, index["z"] if self._page.imagedepth > 1 else 0
        ]
        samples = self._oriented(np.moveaxis(stored, 0, -1).reshape(*stored.shape[1:3], -1))
        values = samples[..., :3] if self.stack.is_colour else samples[..., index.get("band", 0)]
        return without_transparent(values, samples[..., -1]) if self._has_alpha else values

    def _stored(self, number: int) -> np.ndarray:
        which, number = divmod(number, self._series[0].size // self._page.size)
        series, handle = self._series[which], self._tiff.filehandle
        if series.dataoffset is not None:  # ImageJ lists only the first page of a large stack
            start = series.dataoffset + number * self._page.nbytes
            if start + self._page.nbytes > handle.size:
                raise UnreadableError(CUT_SHORT)
            handle.seek(start)
            return handle.read_array(self._tiff.byteorder + series.dtype.char, self._page.size)
        page = series[number]
        if page is None or max(np.add(page.dataoffsets, page.databytecounts)) > handle.size:
            raise UnreadableError(CUT_SHORT)
        return page.asarray(maxworkers=1)

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        """With the first row at the top, and the first column on the left."""
        way = int(self._page.tags.valueof("Orientation", 1))
        values = values.swapaxes(0, 1) if way > 4 else values
        return values[:: -1 if way in (3, 4, 7, 8) else 1, :: -1 if way in (2, 3, 6, 7) else 1]
