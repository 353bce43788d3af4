"""A text file, however it was saved."""

import glob
import re
from pathlib import Path

from ftr_dask.messages import InputError, size_text

_ENCODINGS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_DATA = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF", b"MATLAB ")


def is_text(path: Path) -> bool:
    """Unless it is a store, a glob, or a file in a format for arrays."""
    if not path.is_file():
        return not (path.is_dir() or "://" in str(path) or glob.has_magic(str(path)))
    with open(path, "rb") as file:
        return not file.read(8).startswith(_DATA) and path.suffix.lower() != ".npz"


def text_of(path: Path, at_most: int = 2**20) -> str:
    """A file of over `at_most` bytes is taken for data that was named by mistake."""
    from charset_normalizer import from_bytes  # slow to import

    try:
        if path.stat().st_size > at_most:
            raise InputError(
                f"{path} is over the limit of {size_text(at_most)} for such a file. Is it the "
                "right file?"
            )
        with open(path, "rb") as file:
            data = file.read(at_most)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, and no text. Save it as CSV.")
    if (found := from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()) is None:
        raise InputError(f"{path} is no text in a known encoding. Save it as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", str(found)).rstrip("\x1a")
