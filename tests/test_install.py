import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.slow
def test_an_install_from_a_git_url_runs_outside_the_checkout():
    """pip builds a wheel from the URL, so this covers the wheel's contents too."""
    for name in ("airi_lightning", "conf"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    git = ["git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
        subprocess.run([*git, *step], check=True)
    site, url = Path("site").absolute(), f"git+{Path('source').absolute().as_uri()}"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, url]
    subprocess.run(pip, check=True)

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], env=environment, text=True)

    assert str(site) in run("-c", "import airi_lightning.conf as conf; print(conf.__file__)")
    assert "logSNR" in run(site / "bin" / "airi", "demo", "--size", "64")
    assert "Weights:" in run(site / "bin" / "airi", "train", "recipe=smoke")
