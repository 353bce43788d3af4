"""Pictures, and stacks of them: TIFF, PNG, JPEG and BMP."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from PIL import Image

from ftr_dask.sources.access.source import Source
from ftr_dask.sources.formats.protocol import (
    FileVariable,
    InMemoryCoordinate,
    Key,
    Node,
    UnreadableError,
)

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG", b"\xff\xd8\xff", b"BM")
_MAX_PIXELS = 2**27  # of a frame, above any camera's; a few bytes of header can claim far more
_GREY_MODES = ("1", "L", "I", "F", "I;16", "I;16B", "I;16L", "I;16N")
_COLOURS = ["red", "green", "blue", "grey"]
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
_BITS, _DESCRIPTION = 258, 270  # TIFF's tags


class Images:
    def guess_can_open(self, source: Source) -> bool:
        return source.head.startswith(_SIGNATURES)

    @contextmanager
    def open(self, source: Source) -> Iterator[Node]:
        yield Node({}, {"intensity": _ImageStack(source)}, dict)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    too_large = UnreadableError(f"it claims a picture of over {_MAX_PIXELS:,} pixels")
    with source.open() as file:
        try:
            with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
                image = Image.open(file, formats=("TIFF", "PNG", "JPEG", "BMP"))
            if image.width * image.height > _MAX_PIXELS:
                raise too_large
            yield image
        except Image.DecompressionBombError:
            raise too_large from None
        except Image.UnidentifiedImageError:
            raise UnreadableError(
                "it is a picture that is damaged, or of a rare kind. For a GeoTIFF, give --engine"
            ) from None


class _ImageStack(FileVariable):
    """(frame, y, x), with y counting rows from the top, and any colours last."""

    is_series = True

    def __init__(self, source: Source) -> None:
        self.name, self._path = "intensity", source.path
        with _opened(source) as image:
            _check(image)
            self._size, self._is_grey = image.size, image.mode in (*_GREY_MODES, "LA")
            colours = () if self._is_grey else (len(_COLOURS),)
            self.shape = (getattr(image, "n_frames", 1), image.height, image.width, *colours)
            self.dtype = np.dtype(float if image.mode == "I" else np.float32)
        self.usual_selection = {} if self._is_grey else {"component": "grey"}

    @property
    def dims(self) -> tuple[str, ...]:
        return ("time", "y", "x", "component")[: len(self.shape)]

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def scales(self) -> dict[int, list[FileVariable]]:
        labels = [np.arange(self.shape[1]), np.arange(self.shape[2]), np.array(_COLOURS)]
        return {
            k: [InMemoryCoordinate(self.dims[k], labels[k - 1])] for k in range(1, len(self.shape))
        }

    def raw(self, key: Key) -> np.ndarray:
        taken = [range(n)[part] for n, part in zip(self.shape, key)]
        out = np.empty([*map(len, taken)], self.dtype)
        with _opened(Source(self._path)) as image:
            for row, frame in enumerate(taken[0]):
                image.seek(frame)
                if image.size != self._size:
                    raise UnreadableError(f"its frame {frame} has another size than its first")
                out[row] = self._values(image)[key[1:]]
        return out

    def _values(self, image: Image.Image) -> np.ndarray:
        if self._is_grey:
            return np.asarray(image if image.mode in _GREY_MODES else image.convert("L"))
        colours = np.asarray(image.convert("RGB"), np.float32)
        return np.dstack([colours, colours @ _LUMA])


def _check(image: Any) -> None:
    """Refuse what Pillow would read wrongly, without a word."""
    tags = getattr(image, "tag_v2", {})
    is_deep = max(tags.get(_BITS, [8])) > 8 or any(";16" in str(tile[3]) for tile in image.tile)
    if is_deep and image.mode not in _GREY_MODES:
        raise UnreadableError(
            "its colours have over 8 bits each, which would be cut. Save one colour as grey"
        )
    counts = re.findall(r"^(channels|slices|frames)=(\d+)", str(tags.get(_DESCRIPTION)), re.M)
    if (stacked := [name for name, count in counts if int(count) > 1])[1:] or "channels" in stacked:
        raise UnreadableError(
            f"its pages run through {' and '.join(stacked)}, and not through time alone. Save "
            "one channel and slice"
        )
