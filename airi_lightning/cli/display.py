"""Progress on stderr: a bar on a terminal, and now and then a plain line in a log.

It is drawn from a thread, so it keeps time while torch loads and during a long gridding call.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from time import monotonic
from typing import Any, TextIO

from airi_lightning.progress import Watch

_TICK_S, _BAR_WIDTH = 0.2, 20
_FIRST_LINE_S, _LEAST_GAP_S, _MOST_GAP_S = 0.6, 5.0, 300.0
_ERASE = "\r\x1b[K"


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def describe(watch: Watch, now: float, bar: bool = False) -> str:
    stage, parts = watch.stage, watch.parts
    words = [f"part {parts.done + 1} of {parts.steps}:", stage.name] if parts else [stage.name]
    if stage.steps:
        share = min(stage.done / stage.steps, 0.99)
        words += [f"[{'#' * round(share * _BAR_WIDTH):-<{_BAR_WIDTH}}]"] * bar + [f"{share:.0%}"]
    elif stage.done:
        words += [f"({stage.done:,.0f})"]
    text = f"{' '.join(words)}, {_clock(now - watch.began)} so far"
    if watch.stop_requested:
        return f"stopping (Ctrl-C again leaves at once); {text}"
    paced = parts if parts and parts.done else stage
    if (left := paced.seconds_left(now)) is None:
        return text
    text += f", about {_clock(max(left, 1))} left"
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


class Bar:
    """One line, which makes way for whatever else is printed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._lock = stream, threading.RLock()
        self._drawn = self._inside_a_line = False

    def show(self, watch: Watch, now: float) -> None:
        width = os.get_terminal_size(self._stream.fileno()).columns or 80
        text = describe(watch, now, bar=True)
        text = text if len(text) < width else describe(watch, now)[: width - 1]
        with self._lock:
            if not self._inside_a_line:
                self._drawn = True
                self._stream.write(_ERASE + text)
                self._stream.flush()

    def erase(self) -> None:
        if self._drawn:
            self._drawn = False
            self._stream.write(_ERASE)
            self._stream.flush()

    def write_to(self, stream: TextIO, text: str) -> int:
        with self._lock:
            self.erase()
            self._inside_a_line = not text.endswith("\n") if text else self._inside_a_line
            return stream.write(text)


class _AboveTheBar:
    def __init__(self, stream: TextIO, bar: Bar) -> None:
        self._stream, self._bar = stream, bar

    def write(self, text: str) -> int:
        return self._bar.write_to(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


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
            stack.enter_context(redirect_stdout(_AboveTheBar(sys.stdout, display)))
            stack.enter_context(redirect_stderr(_AboveTheBar(sys.stderr, display)))
            stack.callback(display.erase)
        thread.start()
        stack.callback(thread.join)
        stack.callback(finished.set)
        yield
