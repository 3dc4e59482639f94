"""The writing rule, through the commands."""

import json
import os
import resource
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from builders import editing, make_ms
from PIL import Image
from support import needs_wsclean, unpack_stored

from airi_lightning.io.images.pictures import write_png
from airi_lightning.io.output.ownership import MANIFEST

QUICK = "--iterations", 2


def snapshot():
    files = (p for p in Path().rglob("*") if p.name != "table.lock")
    return {path: path.is_file() and path.read_bytes() for path in files}


@pytest.fixture
def pictures(rng):
    Path("pictures").mkdir()
    for name in "ab":
        Image.fromarray(rng.integers(0, 255, (256, 256), np.uint8)).save(f"pictures/{name}.png")


@pytest.mark.usefixtures("pictures")
def test_inputs_and_what_airi_did_not_write_are_never_replaced(airi, simulated):
    assert airi("image", simulated(), "-o", "ours", *QUICK).status == 0
    make_ms([{}], name="real.ms")
    shutil.copytree(simulated("ours.ms"), "annotated.ms")
    for name in ("annotated.ms/notes.txt", "notes.h5", "theirs/summary.json", "drawn/preview.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("mine")
    os.symlink("real.ms", "link.ms")
    os.link("vis.h5", "twin.h5")
    Path("edited").mkdir()
    fits.writeto("edited/model.fits", np.ones((8, 8)), fits.getheader("ours/model.fits"))
    before = snapshot()
    for command, cause in {
        "inspect real.ms -o real.ms": "is an input",
        "inspect vis.h5 -o twin.h5": "is an input",
        "inspect vis.h5 -o ours.ms": "airi-visibilities format",
        "inspect vis.h5 -o pictures/a.png": "not written by airi",
        "inspect real.ms -o real.ms/plot.png": "is a Measurement Set",
        "simulate sky.fits -o real.ms": "not written by airi",
        "simulate sky.fits -o link.ms": "not written by airi",
        "simulate sky.fits -o annotated.ms": "changed since",
        "simulate sky.fits -o notes.h5": "not written by airi",
        "simulate pictures/a.png -o pictures/a.png": "is an input",
        "image vis.h5 -o ours --truth ours/model.fits": "is an input",
        "image vis.h5 -o ours --mask ours/model.fits": "is an input",
        "image vis.h5 -o real.ms": "is a Measurement Set",
        "image vis.h5 -o theirs": "not written by airi",
        "image vis.h5 -o drawn": "not written by airi",
        "image vis.h5 -o edited": "changed since",
        "prepare pictures -o pictures/a.png": "is an input",
        "prepare pictures -o vis.h5": "airi-visibilities format",
    }.items():
        airi(*command.split()).assert_refused(cause)
    assert snapshot() == before


def test_a_rerun_drops_our_old_error_bars_and_keeps_the_users(airi, simulated):
    command = "image", simulated(), "-o", "out", *QUICK
    for extra in (["--uncertainty", 1], []):
        assert airi(*command, *extra).status == 0
        assert Path("out/uncertainty.fits").exists() == bool(extra)
    shutil.copy("sky.fits", "out/uncertainty.fits")
    assert airi(*command).status == 0
    airi(*command, "--uncertainty", 1).assert_refused("not written by airi")
    assert Path("out/uncertainty.fits").read_bytes() == Path("sky.fits").read_bytes()


@pytest.mark.parametrize("name", ["vis.ms", "vis.h5"])
def test_a_link_is_written_through(airi, simulated, name):
    os.symlink(f"store/{name}", name)
    for _ in range(2):
        assert Path(simulated(name)).is_symlink()
    assert os.listdir("store") == [name]
    assert "24,192 visibilities" in airi("inspect", f"store/{name}").out


def edit(path):
    """Each edit leaves the file's stamp, and a FITS file's checksum, in order."""
    if path.suffix == ".fits":
        with fits.open(path, mode="update") as units:
            if path.stem == "model":
                units[0].data[..., 0, 0] += 1
            else:
                units[0].header["OBJECT"] = "mine"
    elif path.suffix == ".png":
        with Image.open(path) as picture:
            write_png(path, picture.rotate(180))
    elif path.suffix != ".json":
        path.write_bytes(path.read_bytes() + b"\n")
    else:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"note": "mine"}))


def test_an_edit_of_any_file_stops_a_rerun_before_it_images(airi, simulated, monkeypatch):
    assert airi("image", simulated(), "-o", "out", *QUICK, "--uncertainty", 1).status == 0
    monkeypatch.setattr("airi_lightning.cli.commands.image.reconstruct", None)
    for path in Path("out").glob("[!.]*"):
        written = path.read_bytes()
        edit(path)
        before = snapshot()
        airi("image", "vis.h5", "-o", "out").assert_refused(f"{path}: was not written by airi, or")
        assert snapshot() == before
        path.write_bytes(written)
    airi("image", "vis.h5", "-o", "out", "--cube").assert_refused("holds an image")


def test_a_simulation_that_was_flagged_or_edited_is_not_replaced(airi, simulated):
    try:
        os.setxattr("sky.fits", "user.test", b"")
    except (OSError, AttributeError):
        pytest.skip("the file system has no extended attributes")
    with editing(simulated("vis.ms")) as table, h5py.File(simulated("vis.h5"), "r+") as file:
        table.putcell("FLAG_ROW", 0, True)
        file["values_jy"][0] = 0
    for name in ("vis.ms", "vis.h5"):
        airi("simulate", "sky.fits", "-o", name).assert_refused("changed since")


def test_an_earlier_releases_folder_is_set_aside_or_refused_if_plainly_edited(airi, simulated):
    for archive in ("version-1", "version-1-outputs"):
        unpack_stored(archive)
    simulated("visibilities.ms")
    old = {path.name: path.read_bytes() for path in Path("image").iterdir()}
    done = airi("image", simulated("visibilities.h5"), "-o", "image", *QUICK)
    assert (done.status, "earlier-1" in done.err) == (0, True)
    assert {path.name: path.read_bytes() for path in Path("image/earlier-1").iterdir()} == old
    assert not Path("image/uncertainty.fits").exists()

    Path("image", MANIFEST).unlink()
    edit(Path("image/model.fits"))
    airi("image", "visibilities.h5", "-o", "image").assert_refused("changed since")


@contextmanager
def room_for(size):
    """A limit on each file's size fails writes as a full disk does, and needs no mount."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.usefixtures("pictures")
@pytest.mark.parametrize(
    ("command", "room"),
    [
        ("simulate sky.fits -o vis.h5 --samples-per-hour 3", 200_000),
        ("simulate sky.fits -o vis.ms --samples-per-hour 3", 2_000),
        ("simulate sky.fits -o vis.ms --samples-per-hour 3", 1_000_000),
        ("prepare pictures -o new/database.h5 --tile 64 --floor 0", 100_000),
        ("inspect vis.h5", 5_000),
        ("image vis.h5 -o out --iterations 2", 15_000),
        pytest.param("image vis.h5 -o out --method wsclean", 1_000_000, marks=needs_wsclean),
    ],
)
def test_a_full_disk_gets_one_line_and_leaves_everything_as_it_was(airi, simulated, command, room):
    simulated("vis.h5")
    simulated("vis.ms")
    before = snapshot()
    with room_for(room):
        done = airi(*command.split())
    done.assert_refused("the disk that holds")
    assert snapshot() == before


def test_termination_clears_up_and_says_so(airi, simulated, monkeypatch):
    def terminated(*_):
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("airi_lightning.imaging.layout.preparation.survey", terminated)
    done = airi("image", simulated(), "-o", "out", *QUICK)
    assert (done.status, done.err.splitlines()[-1]) == (143, "airi: error: terminated")
    assert not Path("out").exists()
