"""Ctrl-C and SIGTERM. The first asks the work to stop and keep its image; a second leaves."""

import os
import signal
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any

from airi_lightning import progress
from airi_lightning.cli.display import showing
from airi_lightning.cli.heap import trimming
from airi_lightning.cli.process import Terminated

_SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO_S = 0.1  # `timeout` and srun signal both a process and its group, which is one request.
_GRACE_S = 0.5  # For the main thread to leave in good order.
_QUIET = "AIRI_QUIET"


class _Requests:
    """Python runs a handler only between calls, and one gridding call can take minutes.

    So a thread hears of each signal too, and ends the process if the main thread cannot. The
    janitors of `io.output.disk` then remove whatever was being written.
    """

    def __init__(self, watch: progress.Watch) -> None:
        self.watch, self.over = watch, threading.Event()
        self.first: tuple[int, float] | None = None
        self._owner, self._repeated, self._leaving = os.getpid(), False, False

    def _note(self, number: int) -> None:
        self.first = self.first or (number, monotonic())
        self._repeated |= monotonic() - self.first[1] > _ECHO_S
        self.watch.stop_requested = True

    def handle(self, number: int, _: Any) -> None:
        if os.getpid() != self._owner:  # A forked worker has nothing of its own to keep.
            os._exit(128 + number)
        self.first = self.first or (number, monotonic())
        self.watch.stop_requested = True
        if self._leaving or self.over.is_set() or self.watch.committing:
            return
        if self._repeated:
            self._leaving = True
            raise KeyboardInterrupt
        self.watch.stop_if_requested()

    def listen(self, wakeups: socket.socket) -> None:
        while heard := wakeups.recv(1):
            if heard[0] not in _SIGNALS:
                continue
            self._note(heard[0])
            if self._repeated:
                return self._leave(heard[0])

    def _leave(self, number: int) -> None:
        signal.raise_signal(number)  # The main thread may have met it before this one had.
        while not self.over.wait(_GRACE_S):
            if not self.watch.committing:
                os.write(2, b"\nairi: error: interrupted\n")
                os._exit(128 + number)


@contextmanager
def _stopping_on_signals(watch: progress.Watch) -> Iterator[None]:
    requests, (wakeups, sender) = _Requests(watch), socket.socketpair()
    listener = threading.Thread(target=requests.listen, args=[wakeups], daemon=True)
    sender.setblocking(False)
    listener.start()
    try:
        with wakeups, ExitStack() as stack:
            for number in _SIGNALS:
                if signal.getsignal(number) is not signal.SIG_IGN:  # As in a script's background.
                    stack.callback(signal.signal, number, signal.signal(number, requests.handle))
            stack.callback(listener.join)
            stack.callback(sender.close)
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(sender.fileno()))
            stack.callback(requests.over.set)
            yield
    except KeyboardInterrupt:
        if requests.first is None:
            raise
    if requests.first:
        raise Terminated if requests.first[0] == signal.SIGTERM else KeyboardInterrupt


@contextmanager
def attended(arguments: Sequence[str]) -> Iterator[None]:
    """Show a command's progress, and let it be stopped. This starts before its parser exists."""
    watch = progress.Watch()
    quiet = {"-q", "--quiet", "-h", "--help"} & {*arguments}
    with progress.watching(watch), trimming(), ExitStack() as stack:
        if not quiet and os.environ.get(_QUIET, "0") in ("", "0"):
            stack.enter_context(showing(watch))
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(_stopping_on_signals(watch))
        yield
