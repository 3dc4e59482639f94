"""`airi data`, against a server on localhost and never the real hosts."""

import hashlib
import io
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from support import shared

from airi_lightning.evaluation import paper_skies
from airi_lightning.training import stellarium


@pytest.fixture
def publish(monkeypatch):
    """Serves the folder `host`, and gives a file of it its address and checksum."""
    Path("host").mkdir()
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    handler = partial(SimpleHTTPRequestHandler, directory=Path("host").absolute())

    def published(file):
        sha256 = hashlib.sha256(Path("host", file.name).read_bytes()).hexdigest()
        url = f"http://127.0.0.1:{server.server_port}/{file.name}"
        return file._replace(url=url, sha256=sha256)

    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield published
        server.shutdown()


def test_skies_are_fetched_checked_and_made_square(airi, publish, monkeypatch, rng):
    first, cygnus = rng.random((512, 512), np.float32), np.full((477, 1025), -1, np.float32)
    cygnus[10:12, 20:22], cygnus[0, 0] = 2, 4
    fits.writeto("host/3c353.fits", first)
    fits.writeto("host/cygnus_a.fits", cygnus)
    monkeypatch.setattr(paper_skies, "SKIES", [publish(sky) for sky in paper_skies.SKIES])
    done = airi("data", "skies")
    assert (done.status, done.err.count("100%") >= 2) == (0, True)
    expected = np.zeros((512, 512))
    expected[137 + 5, 10], expected[137, 0] = 1, (1 - 6e-4) / (2 - 6e-4)
    np.testing.assert_allclose(fits.getdata("data/skies/cygnus_a.fits"), expected, atol=1e-6)
    np.testing.assert_allclose(fits.getdata("data/skies/3c353.fits"), first / first.max(), 1e-6)
    airi("data", "skies", "--source", "host", "-o", "host").assert_refused("not written by airi")
    assert airi("data", "skies", "--source", "host", "--size", 128).status == 0
    fits.writeto("host/cygnus_a.fits", 2 * cygnus, overwrite=True)
    airi("data", "skies", "--source", "host").assert_refused("checksum")
    mirror = paper_skies.SKIES[0].url.removesuffix("3c353.fits")
    for source, cause in ((mirror, "checksum"), (f"{mirror}absent", "404")):
        done = airi("data", "skies", "--source", source)
        assert (done.status, cause in done.err.splitlines()[-1]) == (1, True)
    assert fits.getdata("data/skies/3c353.fits").shape == (128, 128)


def test_the_real_skies_meet_their_checksums(airi):
    assert airi("data", "skies", "--source", shared("images/cygnus_a.fits").parent).status == 0
    for sky in map(fits.getdata, Path("data/skies").glob("*.fits")):
        assert (sky.shape, sky.min(), sky.max()) == ((512, 512), 0, 1)


def test_the_database_takes_the_packages_large_nebulae(airi, publish, monkeypatch):
    packed = io.BytesIO()
    sides = {"nebulae/default/a": 512, "nebulae/default/b": 600, "nebulae/default/c": 511, "d": 512}
    with tarfile.open(fileobj=packed, mode="w:xz") as archive:
        for name, side in sides.items():
            Image.radial_gradient("L").resize((side, side)).save("one.png")
            archive.add("one.png", f"./usr/share/stellarium/{name}.png")
    members = {
        "debian-binary": b"2.0\n",
        "control.tar.xz": b"odd",
        "data.tar.xz": packed.getvalue(),
    }
    package = b"!<arch>\n" + b"".join(
        f"{name:48}{len(data):<10}`\n".encode() + data + b"\n" * (len(data) % 2)
        for name, data in members.items()
    )
    Path("host", stellarium.PACKAGE.name).write_bytes(package)
    monkeypatch.setattr(stellarium, "PACKAGE", publish(stellarium.PACKAGE))
    monkeypatch.setattr(stellarium, "_TILE", 32)
    assert airi("data", "database").status == 0
    with h5py.File("data/database.h5") as file:
        assert {name for split in file.values() for name in split["sources"]} == {
            b"a.png",
            b"b.png",
        }
    assert airi("data", "database", "--source", "host", "-o", "again.h5").status == 0
    assert Path("again.h5").read_bytes() == Path("data/database.h5").read_bytes()
    airi("data", "database", "--source", ".", "-o", "x.h5").assert_refused("at least two")
