"""Progress on stderr: a bar for each stage on a terminal, and else a line for each."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from ftr_dask.messages import log, redacted
from ftr_dask.progress import Display

_LOG_SECONDS = 20  # between lines in a log, which cannot be redrawn


def printable(text: str) -> str:
    """Names from users' files must not reach a terminal as control codes, nor URLs' secrets."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in redacted(text))


def print_notice(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@dataclass
class _Pass:
    label: str
    total: int
    done: int = 0


@dataclass
class _Stage:
    """`passes` are those under way, the outermost first. A stage that has had none is not shown."""

    label: str
    start: float = field(default_factory=time.monotonic)
    passes: list[_Pass] = field(default_factory=list)
    note: str = ""
    is_shown: bool = False


class Lines(Display):
    """A line at the end of each stage. Stages and passes within one belong to it."""

    def __init__(self) -> None:
        self._stage: _Stage | None = None

    @contextmanager
    def stage(self, label: str) -> Iterator[_Stage]:
        if self._stage:
            yield self._stage
            return
        self._stage = stage = _Stage(label)
        try:
            yield stage
            if stage.is_shown:
                self._finish(stage)
        finally:
            self._stage = None
            self._close()

    @contextmanager
    def track(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        start = logged = time.monotonic()
        this_pass = _Pass(label, total)

        def advance() -> None:
            nonlocal logged
            this_pass.done += 1
            self._update(stage)
            if time.monotonic() - logged > _LOG_SECONDS:
                logged = time.monotonic()
                log.debug("  %s: %d of %d", label, this_pass.done, total)

        with self.stage(label) as stage:
            stage.passes.append(this_pass)
            stage.is_shown = True
            try:
                self._update(stage)
                yield advance
            finally:
                stage.passes.pop()
            log.debug("  %s: %.1f s", label, time.monotonic() - start)

    def note(self, text: str) -> None:
        if self._stage:
            self._stage.note = text
            self._update(self._stage)

    def _update(self, stage: _Stage) -> None:
        pass

    def _finish(self, stage: _Stage) -> None:
        note = stage.note and f", {stage.note}"
        print_notice(f"{stage.label}: done in {time.monotonic() - stage.start:.1f} s{note}")

    def _close(self) -> None:
        pass


class Bars(Lines):
    """The bar follows the stage's present pass, which is named beside it."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        super().__init__()
        columns = [TextColumn("{task.description:<24}", markup=False), BarColumn(16)]
        columns += [TimeElapsedColumn(), TextColumn("{task.fields[state]}", markup=False)]
        self._bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
        self._live = ExitStack()

    def _update(self, stage: _Stage) -> None:
        if not stage.passes:
            return
        if not self._bar.tasks:
            self._bar.add_task(printable(stage.label), state="")
            self._live.enter_context(self._bar)
        present = stage.passes[0]
        state = [stage.note, present.label * (present.label != stage.label)]
        self._bar.update(
            self._bar.task_ids[0],
            total=present.total + 1e-6,  # or else the clock would stop with the first pass
            completed=present.done,
            state=printable("  ".join(filter(None, state))),
        )

    def _finish(self, stage: _Stage) -> None:
        self._bar.update(self._bar.task_ids[0], total=1, completed=1, state=stage.note)

    def _close(self) -> None:
        self._live.close()
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
