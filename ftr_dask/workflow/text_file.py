"""A small text file, however it was saved."""

import codecs
import re
from pathlib import Path

from ftr_dask.messages import InputError

_MAX_BYTES = 2**20  # a larger file is data that was named by mistake
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def text_of(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(
            f"{path} is over the limit of 1 MiB for such a file. Is it the right file?"
        )
    unmarked = (
        "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    )
    encoding = next((name for bom, name in _BOMS.items() if data.startswith(bom)), unmarked)
    try:
        text = re.sub(r"\r+\n|\r", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the text is not in UTF-8 or UTF-16. Save the file with the "
            "encoding UTF-8."
        ) from None
    return text.rstrip("\x1a")
