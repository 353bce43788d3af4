"""PNG, JPEG and BMP, through Pillow."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from ftr_dask.sources.formats.picture import TOO_LARGE, Stack, check_size, without_transparent
from ftr_dask.sources.formats.protocol import UnreadableError

_GREY_BITS = {"1": 1, "L": 8, "LA": 8, "I": 16, "I;16": 16, "I;16B": 16}


@contextmanager
def camera_file(file: IO[bytes]) -> Iterator["_CameraFile"]:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(file, formats=("PNG", "JPEG", "BMP"))
    except Image.DecompressionBombError:
        raise UnreadableError(TOO_LARGE) from None
    except Image.UnidentifiedImageError:
        raise UnreadableError("it is a picture that is damaged, or cut short") from None
    check_size(*image.size)
    if image.mode not in _GREY_BITS and any(";16" in str(tile[3]) for tile in image.tile):
        raise UnreadableError(
            "its colours have over 8 bits each, which would be cut. Save it as TIFF, or one colour "
            "as grey"
        )
    yield _CameraFile(image)


class _CameraFile:
    def __init__(self, image: Any) -> None:
        self._image = image

    @cached_property
    def stack(self) -> Stack:
        """A JPEG's further frames are previews."""
        image = self._image
        frames = getattr(image, "n_frames", 1) if image.format == "PNG" else 1
        is_on_its_side = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
        frame = image.size if is_on_its_side else image.size[::-1]
        is_colour, bits = image.mode not in _GREY_BITS, _GREY_BITS.get(image.mode, 8)
        return Stack({"time": frames}, frame, is_colour, bits, np.dtype("f4"))

    def frame(self, index: Mapping[str, int]) -> np.ndarray:
        self._image.seek(index.get("time", 0))
        image: Any = ImageOps.exif_transpose(self._image)
        mode = "RGB" if self.stack.is_colour else image.mode.replace("LA", "L")
        if not image.has_transparency_data:
            return np.asarray(image.convert(mode))
        if self.stack.bits > 8:
            return without_transparent(
                values := np.asarray(image), values != image.info["transparency"]
            )
        image = image.convert("RGBA")
        return without_transparent(np.asarray(image.convert(mode)), np.asarray(image)[..., 3])
