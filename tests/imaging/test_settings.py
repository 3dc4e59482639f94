import json
from dataclasses import asdict, fields

import numpy as np
import pytest

from airi_lightning import AiriError, ImagingSettings, Selection, WSClean
from airi_lightning.imaging import resources


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -7, 1e305, object(), {}])
@pytest.mark.parametrize("record", [ImagingSettings, Selection, WSClean])
def test_nonsense_in_any_setting_is_refused_by_name(record, value):
    labels = ("field", "antennas", "exclude_antennas") if value == -7 else ()
    for name in (field.name for field in fields(record) if field.name not in labels):
        with pytest.raises(AiriError, match=f"^{name} must be"):
            record(**{name: value})


@pytest.mark.parametrize(
    "setting", [{"size": True}, {"size": 64.5}, {"size": "64"}, {"robust": None}, {"sparse": "no"}]
)
def test_the_wrong_type_is_refused(setting):
    with pytest.raises(AiriError, match=next(iter(setting))):
        ImagingSettings(**setting)


def test_numpy_values_become_plain_ones():
    given = ImagingSettings(size=np.int64(64), noise=np.float32(0.5), w_term=np.True_)
    plain = ImagingSettings(size=64, noise=0.5, w_term=True)
    assert json.dumps(asdict(given)) == json.dumps(asdict(plain))
    assert ImagingSettings(size=np.array([32, 64])).size == (32, 64)


@pytest.mark.parametrize(
    ("groups", "file", "environment"),
    [
        ("0::/", "memory.max", {}),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max", {}),
        ("4:memory:/job_7", "memory/job_7/memory.limit_in_bytes", {}),
        ("", "unrelated", {"SLURM_MEM_PER_NODE": "2048"}),
        ("", "unrelated", {"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "4"}),
    ],
)
def test_a_containers_or_jobs_memory_limit_counts(monkeypatch, tmp_path, groups, file, environment):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(f"{2**31}\n")
    (tmp_path / "own").write_text(groups)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert ImagingSettings(size=512).size == 512
    with pytest.raises(AiriError, match="job .* 2.1 GB"):
        ImagingSettings(size=2048)
