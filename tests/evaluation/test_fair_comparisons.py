"""Comparisons are like for like, and say what was compared."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from astropy.io import fits
from scipy import signal
from support import needs_wsclean, problem_of, two_blobs

from airi_lightning import (
    Airi,
    Case,
    ConstrainedAiri,
    UsaraForwardBackward,
    read_results,
    snr,
    solve,
)
from airi_lightning.solvers.wavelets import SaraDictionary

SMALL = ("evaluate", "output=out", "observation.hours=0.5", "observation.antennas=24", "logger=csv")


def test_the_published_usara_follows_algorithms_1_and_2():
    problem = problem_of(two_blobs()[4:20, 36:60], isnr_db=0)
    psi, x, nu = SaraDictionary((16, 24)), problem.zeros().double(), problem.nu
    dual, weights = psi.analyse(x), torch.ones(())
    for _ in range(3):
        for _ in range(2):
            z = x + 1.98 / problem.lipschitz * problem.residual(x)
            for _ in range(200):
                x = (z - psi.synthesise(dual)).relu()
                dual = (dual + psi.analyse(x)).clamp(-nu * weights, nu * weights)
        weights = nu / 3 / (nu / 3 + psi.analyse(x).abs())
    found, unweighted = (
        UsaraForwardBackward(multiple=1, period=2, iterations=6, reweightings=n)(problem).model
        for n in (None, 0)
    )
    assert (found - x).norm() < 0.05 * (unweighted - x).norm()


@needs_wsclean
def test_wsclean_is_scored_at_one_beam_whatever_its_weighting(airi):
    fits.writeto("sky.fits", two_blobs())
    done = airi(*SMALL, "-m", "sky=sky.fits", "method=wsclean-natural,wsclean-uniform,airi")
    assert done.status == 0, done.err
    _, natural, uniform = rows = read_results("out")
    headers = [fits.getheader(f"out/{row['residual_fits']}") for row in rows]
    assert headers[2]["BMAJ"] < 0.9 * headers[1]["BMAJ"]
    # The restoring beam of AIRI, whose weights are natural.
    beam, (north, west) = headers[0], (np.indices((41, 41)) - 20) * headers[0]["CDELT2"]
    turned = (north - 1j * west) * np.exp(-1j * np.radians(beam["BPA"]))
    kernel = 16.0 ** -((turned.real / beam["BMAJ"]) ** 2 + (turned.imag / beam["BMIN"]) ** 2)
    for row in rows:
        model = fits.getdata(f"out/{row['model_fits']}").squeeze()
        seen = [signal.fftconvolve(sky, kernel, "same") for sky in (model, two_blobs())]
        assert row["beam_snr"] == pytest.approx(snr(*seen), abs=0.01)
    assert natural["beam_snr"] > natural["snr"] + 6
    assert (natural["variant"], uniform["variant"]) == tuple(
        f"preset=natural weighting={name}" for name in ("natural", "uniform")
    )


def test_a_report_shows_each_changed_setting_and_a_file_sets_its_own_noise(airi):
    fits.writeto("sky.fits", two_blobs())
    fixed = (*SMALL, "sky=sky.fits", "method=usara", "method.iterations=2")
    assert airi(*fixed, "method.accelerated=false", "method.reweightings=4").status == 0
    assert airi(*fixed, "observation.size=32").status == 0
    variants = [row["variant"] for row in read_results("out")]
    assert variants == ["iterations=2 accelerated=False", "iterations=2"]
    for name in ("report.html", "summary.csv"):
        assert "accelerated=False" in Path("out", name).read_text(encoding="utf-8")
    records = [json.loads(path.read_text()) for path in Path("out/results").glob("*.json")]
    assert records[0]["noise_seed"] == records[1]["noise_seed"]


@pytest.mark.parametrize("experiment", ["denoising", "heuristic", "comparison"])
def test_the_papers_experiments_need_the_papers_skies(airi, experiment):
    for grid in ("cpu", "paper"):
        narrowed = ("method=usara", "multiple=1", f"grid={grid}")
        airi("evaluate", f"experiment={experiment}", *narrowed).assert_refused("airi data skies")
    assert not list(Path().iterdir())


def test_show_counts_the_cases_and_their_cost(airi):
    command = ("evaluate", "experiment=heuristic", "method=usara-fb", "--show")
    done = airi(*command)
    assert len(list(yaml.safe_load_all(done.out))) == 4
    assert "# 8 cases in all: roughly 9.4 core-minutes" in done.out
    Path("data/skies").mkdir(parents=True)
    fits.writeto("data/skies/small.fits", np.ones((128, 128)))
    assert "# 4 cases in all: roughly 0.35 core-minutes" in airi(*command).out
    many = ("-m", "procedural_skies=100000", "multiple=1,2")
    airi("evaluate", *many).assert_refused("100,000 cases")


@pytest.mark.parametrize(("sky", "isnr_db"), [("jet-0", -5), ("procedural-0", -15)])
def test_cairi_keeps_a_faint_sky_seen_by_few_antennas(sky, isnr_db):
    observed = {"array": "vlba-like", "hours": 8, "samples_per_hour": 15, "oversampling": 1.5}
    case = Case(sky=sky, size=64, isnr_db=isnr_db, noise="estimate", **observed)
    problem = case.problem()
    free, constrained = (solve(problem, method) for method in (Airi(), ConstrainedAiri()))
    assert snr(constrained.model, case.truth) > snr(free.model, case.truth) - 3
    assert constrained.details["misfit_over_epsilon"] <= 1
