import threading

import pytest
import torch

from airi_lightning.threads import pieces, share


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("count", [0, 1, 7, 1000])
def test_every_element_is_worked_on_once(count):
    seen = []
    share(lambda parts: [seen.extend(range(count)[part]) for part in parts], pieces(count, 7))
    assert sorted(seen) == list(range(count))


def test_an_error_on_another_thread_reaches_the_caller():
    caller, failed = threading.current_thread(), threading.Event()

    def work(_):
        if threading.current_thread() is not caller:
            failed.set()
            raise MemoryError("on a helper")
        assert failed.wait(60)

    with pytest.raises(MemoryError, match="on a helper"):
        share(work, pieces(10, 1))
