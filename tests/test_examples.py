"""The examples, as their pages tell a reader to run them."""

import re
import runpy
import shlex
import shutil
import sys
from statistics import mean

import pytest
from support import ROOT

import airi_lightning

EXAMPLES = ROOT / "docs" / "examples"


def test_the_residual_series_is_short_and_uses_only_public_names():
    source = (EXAMPLES / "residual_series.py").read_text(encoding="utf-8")
    assert len(source.splitlines()) < 100
    assert not re.search(r"airi_lightning\.|from airi_lightning", source)
    assert set(re.findall(r"\bairi\.(\w+)", source)) < set(airi_lightning.__all__)


@pytest.mark.slow
def test_each_stage_of_the_residual_series_improves_the_image(airi, monkeypatch):
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    page = (EXAMPLES / "residual-series.md").read_text(encoding="utf-8")
    training, scoring = (shlex.split(line)[1:] for line in re.findall(r"```bash\n(.*)\n", page))
    monkeypatch.setattr(sys, "argv", [*training, "--size=32", "--steps=100", "--hours=0.2"])
    monkeypatch.setattr(sys, "path", [*sys.path])  # The command adds the working folder.
    runpy.run_path(training[0], run_name="__main__")
    smaller = {"observation.size=64": "observation.size=32"}
    smaller["observation.hours=1"] = "observation.hours=0.2"
    done = airi(*(smaller.get(word, word) for word in scoring), "logger=csv")
    assert done.status == 0, done.err
    rows = airi_lightning.read_results("scores")
    dirty, first, second = (
        mean(row["snr"] for row in rows if row["variant"] == f"stages={count}") for count in "012"
    )
    assert first > dirty + 1
    assert second > first + 0.3
