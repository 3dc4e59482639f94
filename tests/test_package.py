import ast
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter

from support import ROOT

LAYERS = [
    {"errors", "__version__", "progress", "threads"},
    {"validation", "plugins"},
    {"geometry", "instantiation", "metrics"},
    {"instrument"},
    {"samples"},
    {"operators"},
    {"sky"},
    {"io", "inversion", "solvers"},
    {"simulation", "networks"},
    {"methods"},
    {"imaging"},
    {"prediction"},
    {"evaluation"},
    {"training"},
    {"cli", "__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
OUTER = {
    "pytorch_lightning": {"training", "cli"},
    "wandb": {"training"},
    "hydra": {"cli"},
    "omegaconf": {"cli"},
}


def imports():
    package = ROOT / "airi_lightning"
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((part, f"{node.module}.{a.name}".split(".")) for a in node.names)
            elif isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)


def test_imports_go_inwards_only():
    for part, name in imports():
        if name[0] == "airi_lightning" and name[1] != part:
            assert RANK[name[1]] < RANK[part] or RANK[part] == len(LAYERS) - 1, (part, name)
        assert part in OUTER.get(name[0], {part}), (part, name)


def test_no_modules_import_each_other_in_a_circle():
    paths = (ROOT / "airi_lightning").rglob("*.py")
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    needs = {}
    for name, path in modules.items():
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        froms = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        named = {n for f in froms for a in f.names for n in (f.module, f"{f.module}.{a.name}")}
        needs[name] = named & set(modules)
    assert set(TopologicalSorter(needs).static_order()) == set(modules)


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent for path in (ROOT / "airi_lightning").rglob("*.py")}
    assert {".".join(folder.relative_to(ROOT).parts) for folder in folders} < set(listed)


def test_imaging_loads_none_of_the_training_stack():
    code = "import sys, airi_lightning.cli.commands.image; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {*OUTER, "numba", "matplotlib", "scipy"} & set(loaded)
