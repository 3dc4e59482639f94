"""Measurement Sets in archives, and in folders that cannot be written to."""

import gc
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest
from builders import editing, make_ms, make_uvfits

from airi_lightning import AiriError, read_visibilities


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_made_on_a_mac_reads_and_is_cleared_away(kind, monkeypatch, tmp_path):
    # Python 3.11.2 has no filter for this, and without one it is unsafe.
    monkeypatch.delattr(tarfile.TarFile, "extractall")
    for folder in ("packed", "temporary"):
        Path(folder).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    shutil.copytree(make_ms([{}], name="packed/a.ms"), "packed/__MACOSX/a.ms")
    Path("packed/._a.ms").write_text("attributes")
    observation = read_visibilities(shutil.make_archive("data", kind, "packed"))
    assert observation.load().values_jy.tolist() == [2, 2]
    del observation
    gc.collect()
    assert not list(Path("temporary").iterdir())


def test_a_zipped_uvfits_file_reads():
    assert len(read_visibilities(shutil.make_archive("a", "zip", ".", make_uvfits())).load()) == 6


def test_an_archive_of_two_sets_is_refused():
    Path("packed").mkdir()
    shutil.copytree(make_ms([{}], name="packed/a.ms"), "packed/b.ms")
    with pytest.raises(AiriError, match="holds 2 Measurement Sets"):
        read_visibilities(shutil.make_archive("data", "tar", "packed"))


def test_nothing_is_unpacked_outside_its_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with tarfile.open("data.tar", "w") as archive:
        archive.add(make_uvfits(), "../escaped")
    with pytest.raises(AiriError, match="outside the archive"):
        read_visibilities("data.tar")
    assert not Path("escaped").exists()


def test_a_dollar_in_the_path_is_no_variable():
    os.rename(make_ms([{}]), "$HOME.ms")
    assert len(read_visibilities("$HOME.ms").load()) == 2


def test_rows_are_not_lost_with_the_lock_files():
    path = Path(make_ms([{}]))
    with editing(path) as table:
        table.copyrows(table)
    stale = (path / "table.dat").read_bytes()
    with editing(path) as table:
        for _ in range(14):  # Enough for an index of several buckets.
            table.copyrows(table)
    (path / "table.dat").write_bytes(stale)
    for lock in path.rglob("table.lock"):
        lock.unlink()
    assert len(read_visibilities(path).load()) == 2 * 2**15


def counted_by_an_ordinary_user(path):
    """Permissions do not bind root, unless it gives up the capabilities that override them."""
    lowered = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)
    if lowered and not shutil.which("setpriv"):
        pytest.skip("runs as root, and setpriv is not installed")
    code = f"import airi_lightning as a; print(len(a.read_visibilities({path!r}).load()))"
    return subprocess.run([*lowered, sys.executable, "-c", code], capture_output=True, text=True)


def test_a_read_only_set_without_lock_files_reads_and_an_unreadable_one_says_so():
    path = Path(make_ms([{}]))
    for lock in path.rglob("table.lock"):
        lock.unlink()
    for part in (path, *path.rglob("*")):
        part.chmod(0o555)
    assert counted_by_an_ordinary_user(str(path)).stdout == "2\n"
    assert not list(path.rglob("table.lock"))
    (path / "table.f0").chmod(0)
    assert "table.f0: no permission" in counted_by_an_ordinary_user(str(path)).stderr
