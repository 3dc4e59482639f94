"""The first image, the tutorial and the reference, as a reader meets them."""

import ast
import csv
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import griffe
import numpy as np
import pytest
import yaml
from astropy.io import fits
from support import ROOT, shared

import airi_lightning

TUTORIAL = ROOT / "docs" / "tutorial"
PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
TINY = {
    "train": "trainer.max_epochs=1 data.steps_per_epoch=3 data.skies.procedural_count=2",
    "evaluate": "-m observation.size=32 observation.antennas=16 procedural_skies=2 multiple=0.5,1 "
    "method.iterations=5",
    "report": "",
}


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def test_the_reference_has_every_public_name_once():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: airi_lightning\.(\w+)$", page, re.MULTILINE)
    assert sorted(listed) == sorted(airi_lightning.__all__)


def test_every_public_name_has_a_docstring_of_its_own():
    """Read as the site reads them, so neither an inherited one nor a dataclass's signature."""
    package = griffe.load("airi_lightning", search_paths=[ROOT])
    for name in airi_lightning.__all__:
        assert getattr(airi_lightning, name)
        assert package[name].docstring, name


def figures_shown(text):
    """Each line's measurements, under the words before its first."""
    found = {}
    for name, rest in re.findall(r"^ *(\w+):? (.*\+-.*)$", text, re.MULTILINE):
        pairs = re.findall(r"(\S+) \+- (\S+)", rest)
        found.setdefault(name, np.array(pairs, float))
    return found


@pytest.mark.slow
def test_the_first_image_page_gives_what_it_shows(airi):
    page = (ROOT / "docs" / "first-image.md").read_text(encoding="utf-8")
    shutil.copy(shared("visibilities/vlba_m87_mojave.uvfits"), "mojave.uvfits")
    shutil.copy(shared("visibilities/vlba_3c111.uvfits"), "3c111.uvfits")
    exec(*blocks("python", page), {})
    printed = ""
    for line in "".join(blocks("bash", page)).splitlines():
        if line.startswith("echo"):
            subprocess.run(line, shell=True, check=True)
        else:
            finished = airi(*shlex.split(line)[1:])
            assert (finished.status, finished.err) == (0, ""), line
            printed += finished.out
    inspected, imaged, *measured = blocks("text", page)
    assert set(inspected.splitlines()) - {"..."} <= set(printed.splitlines())
    flux, shown_flux = (float(re.search(r"flux (\S+) Jy,", t)[1]) for t in (printed, imaged))
    assert flux == pytest.approx(shown_flux, rel=0.03)
    found, shown = figures_shown(printed), figures_shown("".join(measured))
    assert set(shown) == {"core", "blank", "knot", "Q", "galaxy", "integral"}
    for name, (values, errors) in ((name, pairs.T) for name, pairs in shown.items()):
        assert np.all(abs(found[name][:, 0] - values) < 2 * errors), name
        assert found[name][:, 1] == pytest.approx(errors, rel=0.3), name

    # The page says that the image holds what the shortest baselines see.
    hands = fits.getdata("mojave.uvfits").data[..., :2, :2].mean(-2)
    brightest = np.hypot(hands[..., 0], hands[..., 1]).max()
    assert fits.getdata("m87/model.fits").sum() == pytest.approx(brightest, rel=0.05)


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == airi_lightning.__version__


def test_the_tutorial_quotes_its_files_and_uses_only_public_names():
    quoted = re.findall(r"```yaml\n# (\S+)\n(.*?)```", PAGE, re.DOTALL)
    assert len(quoted) == 2
    for name, text in quoted:
        assert (TUTORIAL / name).read_text(encoding="utf-8") == text
    for path in TUTORIAL.glob("my_paper/*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"airi_lightning\.|from airi_lightning", source)
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "airi":
                assert node.attr in airi_lightning.__all__


@pytest.mark.slow
def test_the_tutorial_runs_against_wheels_installed_outside_the_checkout():
    ignored = shutil.ignore_patterns("__pycache__", "runs", "build", "*.egg-info")
    for name in ("airi_lightning", "conf"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=ignored)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    shutil.copytree(TUTORIAL, "package", ignore=ignored)
    shutil.copytree(TUTORIAL / "conf", "work/conf")
    site = Path("site").absolute()
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site]
    subprocess.run([*pip, "./source", "./package"], check=True)

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd="work", env=environment, text=True)

    assert str(site) in run("-c", "import airi_lightning.conf as conf; print(conf.__file__)")
    for line in re.findall(r"```bash\n(.*)\n```", PAGE):
        _, command, *arguments = shlex.split(line)
        run(site / "bin" / "airi", command, *arguments, *TINY[command].split())
    table = Path("work/runs/comparison/results.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(table.splitlines()))
    labels = {"Momentum", "uSARA", *(["WSClean"] if shutil.which("wsclean") else [])}
    assert {(row["method"], row["hours"]) for row in rows} == {(m, h) for m in labels for h in "14"}
    assert {row["multiple"] for row in rows if row["method"] == "Momentum"} == {"0.5", "1"}
    assert all(0 < float(row["faint_error"]) < 1 and row["ssim"] for row in rows)
    page = Path("work/runs/comparison/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Against uSARA", "faint_error", *labels))
    # The entry points stand in for --plugin and for the method's import path.
    own = ("--method", "momentum", "--denoiser", "runs/gated", "--iterations", "2")
    subprocess.run(["tar", "xf", ROOT / "tests/formats/version-1.tar.xz", "-C", "work"], check=True)
    assert "Wrote" in run(site / "bin" / "airi", "image", "visibilities.h5", "-o", "out", *own)
