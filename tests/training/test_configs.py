"""The user's YAML and overrides: the forms that are read, and the limits."""

from pathlib import Path

import pytest
import yaml

from airi_lightning.cli.hydra.sweeps import plan


def recipe(text, encoding="utf-8"):
    Path("conf/recipe").mkdir(parents=True)
    Path("conf/recipe/mine.yaml").write_bytes(text.encode(encoding))
    return "train", "--config-dir", "conf", "recipe=mine", "--show"


def laughs(line):
    return "a0: &a0 [1, 1]\n" + "".join(line(f"a{k + 1}", f"a{k}") for k in range(9))


@pytest.mark.parametrize(
    ("start", "encoding"),
    [("---\n# @package _global_\n", "utf-8-sig"), ("%YAML 1.1\r\n# Mine\r\n---\r\n", "utf-16")],
)
def test_a_recipe_is_read_however_it_starts(airi, start, encoding):
    done = airi(*recipe(f"{start}seed: &n 7\ndata:\n  patch: *n\n", encoding))
    config = yaml.safe_load(done.out)
    assert (config["seed"], config["data"]["patch"], config["data"]["seed"]) == (7, 7, 7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: " + "[" * 5000 + "]" * 5000, "mine.yaml: is nested more than 32 deep"),
        (laughs(lambda new, old: f"{new}: &{new} [{f'*{old},' * 9}]\n"), "mine.yaml: holds over"),
        ("a: &a [*a]", "mine.yaml: holds over"),
        (laughs(lambda new, old: f"{new}: '{f'${{.{old}}}' * 9}'\n"), "counting interpolations"),
        ("a: ${b}\nb: ${a}", "interpolates itself"),
        ("seed: 1\n---\nseed: 2", "mine.yaml: is not a valid config"),
        ("sweep: [1]", "sweep must be a list"),
    ],
    ids=["deep", "aliases", "own alias", "interpolations", "circle", "two documents", "sweep"],
)
def test_a_config_past_a_limit_is_refused(airi, text, cause):
    airi(*recipe(text)).assert_refused(cause)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("network.width=100000", "network.width=100000"),
        ("network=dncnn network.depth=100000000", "network.depth"),
        ("data.batch_size=100000000", "batch_size must be"),
        ("data.batch_size=1000 data.patch=1000", "pixels a batch"),
        ("network=dncnn network.depth=250 network.width=64 data.batch_size=60000", "of memory"),
        ("trainer.devices=100000", "trainer.devices"),
        ("trainer.num_nodes=2", "srun or torchrun"),
        ("-m seed=shuffle(range(0,100000000))", "10,000 jobs"),
        ("-m seed=range(0,1000) multiple=range(1,2,0.001)", "seed × multiple"),
        ("-m seed=range(0,0)", "no value"),
        pytest.param("seed=" + "[" * 5000 + "]" * 5000, "seed is nested", id="deep"),
    ],
)
def test_a_setting_past_a_limit_is_refused(airi, overrides, cause):
    quick = ("train", "recipe=smoke", "logger=csv", "trainer.accelerator=cpu", "output=run")
    airi(*quick, *overrides.split()).assert_refused(cause)
    assert not list(Path().iterdir())


def test_a_list_joins_an_experiments_sweep_and_each_job_is_as_if_alone():
    fixed = ["experiment=heuristic", "grid=smoke", "observation.hours=4", "method=usara"]
    jobs = plan("evaluate", [*fixed, "sky=jet-0,disc-1"], False)
    swept = [(job.config["method"]["multiple"], job.config["sky"]) for job in jobs]
    assert swept == [(m, sky) for m in (0.354, 1) for sky in ("jet-0", "disc-1")]
    (alone,) = plan("evaluate", [*fixed, "sky=disc-1", "multiple=1"], False)
    assert alone.config == jobs[-1].config
