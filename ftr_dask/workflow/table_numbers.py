"""Numbers as people type them, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,' \xa0\u202f’]*([eEdD][-+]?\d+)?")
_NARROWED = str.maketrans("−－＋．，", "--+.,")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_SPACES = "[' \xa0\u202f’]"


def looks_like_a_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.translate(_NARROWED)))


def _could_group(text: str, mark: str) -> bool:
    """Whether the `mark` may set thousands apart in it."""
    return bool(re.fullmatch(_GROUPED.format(re.escape(mark)), text))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some of a table's cells can only be read with."""
    found = set()
    for text in filter(looks_like_a_number, cells):
        marks = re.findall(r"[.,]", text)
        if marks and marks.count(marks[-1]) == 1 and not _could_group(text, marks[-1]):
            found.add(marks[-1])
    return found


def number_in(text: str, marks: set[str]) -> float | None:
    """In a table with these decimal `marks`. None if it is no number, or could be two."""
    if not looks_like_a_number(text):
        return None
    text = text.translate(_NARROWED).lower().replace("d", "e")
    for grouping in (_SPACES, r"\.", ","):
        found = re.fullmatch(rf"({_GROUPED.format(grouping)})([.,]\d*)?", text)
        if not found or (found[2] and found[2][0] == grouping[-1]):
            continue
        if grouping != _SPACES and not found[2] and text.count(grouping[-1]) == 1:
            if grouping[-1] in marks and (len(marks) == 1 or grouping != ","):
                continue
            if len(marks) != 1:
                return None
        text = re.sub(grouping, "", found[1]) + (found[2] or "")
        break
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None
