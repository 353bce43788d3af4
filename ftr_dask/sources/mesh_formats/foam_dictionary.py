"""An OpenFOAM dictionary, with its macros expanded and its includes read. Nothing is ever run.

As in OpenFOAM, a macro takes the value that its name has at that place in the file, and a later
entry replaces an earlier one. What cannot be known stands as an `UnresolvedValue` in its entry,
and is a fault only if that entry is wanted.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from ftr_dask.sources.mesh_formats.foam_syntax import WIDTHS, Encoding, NumberList, Words


@dataclass(frozen=True)
class UnresolvedValue:
    """A value that cannot be known, and the `cause`, as the rest of a sentence."""

    cause: str


Value: TypeAlias = list[str | NumberList | UnresolvedValue]
Entries: TypeAlias = "dict[str, Value | Entries]"

_INCLUDES = ("#include", "#includeIfPresent", "#sinclude")
_MODES = ("merge", "overwrite", "default", "protect", "warn", "error")
_BRACKETS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
# Far more than any case needs. They stop a file whose parts repeat each other without end.
_DEEPEST, _MAX_FILES, _MAX_COPIES = 40, 1000, 2**21


@dataclass(frozen=True)
class _Place:
    """The `words` of the file at `path`, which are read into the last of the nested `scopes`."""

    words: Words
    path: Path
    scopes: tuple[Entries, ...]
    depth: int = 0

    def within(self, scope: Entries) -> "_Place":
        return replace(self, scopes=(*self.scopes, scope), depth=self.depth + 1)


@dataclass
class Dictionary:
    """The `entries` read so far. The `skipped_directives` might have added others.

    `load` gives the bytes of an included file, or None if it is not there.
    """

    load: Callable[[Path], bytes | None]
    entries: Entries = field(default_factory=dict)
    skipped_directives: list[str] = field(default_factory=list)
    _mode: str = "merge"
    _conditions: int = 0
    _files: int = 0
    _copies: int = 0

    def read(self, words: Words, path: Path) -> None:
        """Raises ValueError with the cause, and keeps the entries that were complete."""
        self._read(_Place(words, path, (self.entries,)), closed=False)

    def _read(self, place: _Place, closed: bool) -> None:
        if place.depth > _DEEPEST:
            raise ValueError("its dictionaries or includes are nested without end")
        words = place.words
        while (key := words.needed() if closed else words.next()) is not None:
            if key == "}" and closed:
                return
            if key in _BRACKETS:
                raise ValueError(f"it has a '{key}' where the name of an entry should be")
            if key.startswith("#"):
                self._directive(key, place)
            elif key.startswith("$") and words.peek() != "{":
                found = self._macro(key, place)
                for name, value in found.items() if isinstance(found, dict) else ():
                    self._set(place.scopes[-1], name, value, self._mode)
            elif key != ";":
                self._entry(key, place, self._mode)

    def _entry(self, key: str, place: _Place, mode: str) -> None:
        key, words = (key + place.words.arguments()).strip('"'), place.words
        if words.peek() != "{":
            self._set(place.scopes[-1], key, self._value(place, closed=True), mode)
            return
        words.next()
        inner: Entries = {}
        # Its entries may name each other by their whole path before it is closed.
        is_new = place.scopes[-1].setdefault(key, inner) is inner
        self._read(place.within(inner), closed=True)
        if not is_new:
            self._set(place.scopes[-1], key, inner, mode)

    def _set(self, scope: Entries, key: str, value: "Value | Entries", mode: str) -> None:
        self._count(1)
        old = scope.get(key)
        if old is not None and mode not in ("merge", "overwrite"):
            return
        if isinstance(old, dict) and isinstance(value, dict) and mode == "merge":
            scope[key] = merged = dict(old)
            for name, inner in value.items():
                self._set(merged, name, inner, mode)
        elif self._conditions:
            scope[key] = [UnresolvedValue("depends on an #if, which is code and is never run")]
        else:
            scope[key] = value

    def _count(self, copies: int) -> None:
        self._copies += copies
        if self._copies > _MAX_COPIES:
            raise ValueError("its macros repeat each other without end")

    def _value(self, place: _Place, closed: bool) -> "Value | Entries":
        value: Value = []
        words, depth = place.words, 0
        while (word := words.needed() if closed else words.next()) is not None:
            if word == ";" and not depth:
                break
            depth += _BRACKETS.get(word, 0)
            if depth < 0:
                raise ValueError(f"a ';' is missing before a '{word}'")
            if word.startswith("$") and not word.startswith("${{"):
                found = self._macro(word, place)
                if isinstance(found, dict) and not value and words.peek() == ";":
                    return dict(found)
                value += (
                    [UnresolvedValue("names a dictionary")] if isinstance(found, dict) else found
                )
                self._count(len(found))
            elif word in _INCLUDES:
                name = words.needed()
                inner = self._included(name, place)
                found = self._value(inner, False) if inner else [UnresolvedValue(_absent(name))]
                value += found if isinstance(found, list) else []
            elif word.startswith(("#", "${{")):
                value.append(
                    UnresolvedValue(f"is computed by code ({word[:12]}), which is never run")
                )
            elif (kind := word.removeprefix("List<")[:-1]) in WIDTHS and word.endswith(">"):
                value += filter(None, [words.number_list(kind)])
            else:
                value.append(word)
        return value

    def _macro(self, word: str, place: _Place) -> "Value | Entries":
        def spelt(inner: re.Match) -> str:
            found = self._macro(inner[0], place)
            return str(found[0]).strip('"') if isinstance(found, list) and found else ""

        name = word[2:-1].strip() if word.startswith("${") else word[1:]
        name, scopes = re.sub(r"\$(\w+|\{\w+\})", spelt, name), place.scopes
        file, bang, inside = name.partition("!")
        if bang:  # from the top of this file, or of another
            name, scopes = f"/{inside}", scopes[:1]
            if file and (other := self._included(file, replace(place, scopes=({},)))):
                self._read(other, closed=False)
                scopes = other.scopes
            elif file:
                return [UnresolvedValue(_absent(file))]
        found = _looked_up(name, scopes)
        skipped_directives = "".join(f"; {directive}" for directive in self.skipped_directives[:2])
        return (
            [UnresolvedValue(f"uses {word}, which is not defined{skipped_directives}")]
            if found is None
            else found
        )

    def _included(self, name: str, place: _Place) -> _Place | None:
        self._files += 1
        if self._files > _MAX_FILES or place.depth > _DEEPEST:
            raise ValueError("its includes are nested without end")
        path = _resolved(name.strip('"'), place.path)
        if (data := self.load(path)) is None:
            return None
        return _Place(Words(data, 0, Encoding()), path, place.scopes, place.depth + 1)

    def _directive(self, word: str, place: _Place) -> None:
        words, scope = place.words, place.scopes[-1]
        if word in _INCLUDES:
            name = words.needed()
            if inner := self._included(name, place):
                self._read(inner, closed=False)
            elif word == "#include":
                self.skipped_directives.append(f"it {_absent(name)}")
        elif word == "#inputMode":
            self._mode = words.needed().replace("default", "merge")
        elif word[1:] in _MODES:
            self._entry(words.needed(), place, word[1:])
        elif word == "#remove":
            for pattern in _operand(words):
                for key in [key for key in scope if _is_named(key, pattern)]:
                    del scope[key]
        elif word in ("#if", "#ifeq", "#elif", "#else", "#endif"):
            self._conditions += word.startswith("#if") - (word == "#endif")
            words.at = words.data.find(b"\n", words.at) % (len(words.data) + 1)
        else:
            operand = "" if word.startswith("#{") else _operand(words)[0]
            words.arguments()
            self.skipped_directives.append(
                f"{word[:16]} {operand[:40]} needs OpenFOAM's own code or files"
            )


def _absent(name: str) -> str:
    return f"includes {name}, which is missing"


def _operand(words: Words) -> list[str]:
    """One word, or all those in a pair of brackets."""
    found = [words.needed()]
    depth = _BRACKETS.get(found[0], 0)
    while depth > 0:
        found.append(words.needed())
        depth += _BRACKETS.get(found[-1], 0)
    return found


def _is_named(key: str, pattern: str) -> bool:
    try:
        return key == pattern or (pattern[0] == '"' and bool(re.fullmatch(pattern[1:-1], key)))
    except re.error:
        return False


def _resolved(name: str, beside: Path) -> Path:
    """The path of an include. Of the environment, only the case's own folder is known."""
    cases = [folder for folder in beside.parents if (folder / "constant").is_dir()]
    case = next((c for c in cases if not c.name.startswith("processor")), beside.parent)
    name = re.sub(r"^<(constant|system)>", r"<case>/\1", name)
    within_case = re.match(r"(<case>|\$FOAM_CASE|\$\{FOAM_CASE\})/*", name)
    return case / name[within_case.end() :] if within_case else beside.parent / name


def _looked_up(name: str, scopes: tuple[Entries, ...]) -> "Value | Entries | None":
    """A path is ``a/b``, ``../a`` or ``/a``; in the older syntax, ``a.b``, ``..a`` or ``:a``."""
    mark = "/" if "/" in name else "."
    if name.startswith((":", "/")):
        return _descended(name[1:], scopes[0], mark)
    if upwards := re.match(r"(\.\.?/)+" if mark == "/" else r"\.+", name):
        steps = upwards[0].count("../") if mark == "/" else len(upwards[0]) - 1
        inside = steps < len(scopes)
        return _descended(name[upwards.end() :], scopes[-1 - steps], mark) if inside else None
    found = (_descended(name, scope, mark) for scope in reversed(scopes))
    return next((value for value in found if value is not None), None)


def _descended(name: str, scope: Entries, mark: str) -> "Value | Entries | None":
    if name in scope:  # which may itself hold dots
        return scope[name]
    for key, inner in scope.items():
        if isinstance(inner, dict) and name.startswith(key + mark):
            return _descended(name[len(key) + 1 :], inner, mark)
    return None
