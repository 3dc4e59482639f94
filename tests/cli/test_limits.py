"""Requests past a stated limit are refused before any work."""

import resource
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from builders import make_ms
from predicting import FIELDS, write_model


@pytest.fixture
def data(simulated, monkeypatch):
    monkeypatch.setattr("airi_lightning.imaging.fitter.fit_without_outliers", None)
    return simulated()


def test_an_image_that_is_too_long_or_within_one_beam(airi, data):
    for options, cause in {
        "--size 8x1000000 --cell 1mas": "size must be",
        "--size 8x60000": "256 times as long",
        "--size 8x2000 --cell 1mas": "0.008 arcsec across",
        "--cell 1uas": "raise --cell or --size",
        "--cell 1uas --cube": "raise --cell or --size",
        "--size 16 --taper 3amin": "the beam at least 180",
    }.items():
        airi("image", data, "-o", "out", *options.split()).assert_refused(cause)
    assert not Path("out").exists()


@pytest.mark.parametrize(("flag", "kind"), [("v", resource.RLIMIT_AS), ("d", resource.RLIMIT_DATA)])
def test_what_would_not_fit_under_ulimit(airi, data, flag, kind):
    header = fits.getheader(write_model())
    header.update(NAXIS1=8192, NAXIS2=8192, CDELT1=-1e-4, CDELT2=1e-4, BITPIX=8)
    header.tofile("large.fits")
    with open("large.fits", "r+b") as file:
        file.truncate(2880 * int(np.ceil(8192**2 / 2880 + 1)))
    ms, limits = make_ms([{}], fields=FIELDS), resource.getrlimit(kind)
    used = psutil.Process().memory_info()
    resource.setrlimit(kind, ((used.vms if flag == "v" else used.data) + 2 * 10**9, limits[1]))
    try:
        for command in (
            f"image {data} -o out --size 4096",
            "simulate sky.fits -o new.h5 --hours 12 --channels 20 --bandwidth 1MHz",
            "simulate large.fits -o new.h5",
            f"predict large.fits {ms}",
        ):
            airi(*command.split()).assert_refused(f"ulimit -{flag} leaves")
        assert airi("predict", "model.fits", ms).status == 0
    finally:
        resource.setrlimit(kind, limits)
