"""Progress on stderr: a bar on a terminal, and now and then a plain line in a log.

It is drawn from a thread, so it keeps time while torch loads and during a long gridding call.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from time import monotonic
from typing import TextIO

from tqdm import tqdm
from tqdm.contrib import DummyTqdmFile

from airi_lightning.progress import Stage, Watch

_TICK_S = 0.2
_FIRST_LINE_S, _LEAST_GAP_S, _MOST_GAP_S = 0.6, 5.0, 300.0


def _share(stage: Stage) -> float:
    return min(stage.done / stage.steps, 0.99) if stage.steps else 0


def describe(watch: Watch, now: float) -> str:
    stage, parts = watch.stage, watch.parts
    words = [f"part {parts.done + 1} of {parts.steps}:", stage.name] if parts else [stage.name]
    if stage.steps:
        words += [f"{_share(stage):.0%}"]
    elif stage.done:
        words += [f"({stage.done:,.0f})"]
    text = f"{' '.join(words)}, {tqdm.format_interval(round(now - watch.began))} so far"
    if watch.stop_requested:
        return f"stopping (Ctrl-C again leaves at once); {text}"
    paced = parts if parts and parts.done else stage
    if (left := paced.seconds_left(now)) is None:
        return text
    text += f", about {tqdm.format_interval(max(round(left), 1))} left"
    if paced.then is None:
        return f"{text} in this stage"
    return f"{text} in this part" if parts and paced is stage else text


class Log:
    """A line for each stage, and further ones that grow rarer as the run goes on."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._stage = stream, ""
        self._written: float | None = None

    def show(self, watch: Watch, now: float) -> None:
        elapsed = now - watch.began
        if self._written is None:
            due = elapsed >= _FIRST_LINE_S
        else:
            same = watch.stage.name == self._stage
            gap = max(_LEAST_GAP_S * (1 + same), elapsed / (5 if same else 20))
            due = now - self._written >= min(gap, _MOST_GAP_S)
        if due:
            self._written, self._stage = now, watch.stage.name
            self._stream.write(f"airi: {describe(watch, now)}\n")
            self._stream.flush()


class Bar(tqdm):
    """One line, which makes way for whatever else is printed."""

    monitor_interval = 0
    _lock = threading.RLock()  # Its own would bring in multiprocessing.

    def __init__(self, stream: TextIO) -> None:
        super().__init__(total=1, file=stream, leave=False, ncols=79, nrows=2, bar_format="{desc}")

    def show(self, watch: Watch, now: float) -> None:
        self.ncols = (os.get_terminal_size(self.fp.fileno()).columns or 80) - 1
        self.n = _share(watch.stage)
        self.bar_format = "{desc} |{bar:20}|" if watch.stage.steps else "{desc}"
        self.set_description_str(describe(watch, now))


class _AboveTheBar(DummyTqdmFile):
    def write(self, text: str, nolock: bool = False) -> None:
        with Bar.external_write_mode(sys.__stderr__):
            super().write(text, nolock=True)


@contextmanager
def showing(watch: Watch) -> Iterator[None]:
    on_a_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    display, finished = (Bar if on_a_terminal else Log)(sys.stderr), threading.Event()

    def keep_showing() -> None:
        with suppress(OSError, ValueError):  # A closed terminal must not cost the image.
            display.show(watch, monotonic())
            while not finished.wait(_TICK_S):
                display.show(watch, monotonic())

    thread = threading.Thread(target=keep_showing, name="airi-progress", daemon=True)
    with ExitStack() as stack:
        if isinstance(display, Bar):
            stack.enter_context(redirect_stdout(_AboveTheBar(sys.stdout)))
            stack.enter_context(redirect_stderr(_AboveTheBar(sys.stderr)))
            stack.enter_context(display)
        thread.start()
        stack.callback(thread.join)
        stack.callback(finished.set)
        yield
