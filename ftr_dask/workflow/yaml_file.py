"""Read a YAML file as plain data, however it was saved.

Scalars stay text, and the schema converts them. YAML 1.1's own guesses would read ``1e-3`` as text,
the species ``NO`` as false, and the range ``10:50`` as 650.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from ftr_dask.messages import InputError
from ftr_dask.settings import S, checked
from ftr_dask.workflow.text_file import text_of

_MAX_VALUES = 200_000  # far above any workflow, and below what nested aliases can blow up to
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {"str", "int", "float", "bool", "null", "timestamp", "seq", "map", "merge", "value"}


def read_settings(kind: type[S], path: Path) -> S:
    """The file's content, validated as `kind`."""
    text = _text(path)
    lines: dict[tuple, int] = {}
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if root is None:
            raise InputError(f"{path} is empty. See workflows/template.yaml for what it needs.")
        values = _plain(root, (), lines, path)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or error
        tabs = mark and "\t" in text.split("\n")[mark.line]
        remedy = "Use spaces in place of tabs." if tabs else "Check its indentation and quotes."
        raise InputError(f"{place}: this is not valid YAML ({problem}). {remedy}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply, or within itself. Flatten it.") from None
    return checked(kind, values, str(path), lines)


def _plain(node: yaml.Node, place: tuple, lines: dict[tuple, int], path: Path) -> Any:
    where = f"{path}, line {node.start_mark.line + 1}"
    lines.setdefault(place, node.start_mark.line + 1)
    if len(lines) > _MAX_VALUES:
        raise InputError(f"{path} expands to over {_MAX_VALUES} values. Use fewer aliases.")
    if node.tag.removeprefix(_TAG) not in _PLAIN_TAGS:
        raise InputError(f"{where}: the tag {node.tag} is not allowed. Write plain values.")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag == f"{_TAG}null" else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, (*place, k), lines, path) for k, item in enumerate(node.value)]
    merged: dict[str, Any] = {}
    written: dict[str, Any] = {}
    for key, item in node.value:
        where = f"{path}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be a plain name. Check the braces there.")
        if key.value in written:
            raise InputError(f"{where}: the key '{key.value}' appears twice. Keep one.")
        lines[(*place, key.value)] = key.start_mark.line + 1
        value = written[key.value] = _plain(item, (*place, key.value), lines, path)
        if key.tag == f"{_TAG}merge" and isinstance(value, dict):
            merged |= written.pop(key.value)
    return merged | written


def _text(path: Path) -> str:
    text = text_of(path)
    if odd := re.search(r"(?m)^ *[\xa0\u2000-\u200b\u3000]|^[^#\n]*:\xa0", text):
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, odd.start()) + 1}: there is a non-breaking or "
            "other special space, as text pasted from a page has. Replace it with a plain space."
        )
    return re.sub(r"(?m)[ \t]+$", "", text)
