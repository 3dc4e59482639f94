"""Write api.md from the docstrings of the public names: `python docs/make_reference.py`."""

import inspect
import re
from dataclasses import is_dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

import airi_lightning

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "io": "Reading",
    "samples": "Records",
    "geometry": "Records",
    "instrument": "Records",
    "imaging": "Imaging",
    "methods": "Methods",
    "solvers": "Methods",
    "operators": "Physics",
    "inversion": "Physics",
    "simulation": "Physics",
    "networks": "Networks",
    "plugins": "Networks",
    "training": "Training",
    "evaluation": "Evaluation",
    "metrics": "Evaluation",
    "errors": "Errors",
}
CONSTANTS = {"ARCSEC": ("samples", "One arcsecond, in radians.")}
HOOKS = {*dir(pl.Callback), *dir(pl.LightningDataModule)} - {"load_from_checkpoint", "__call__"}


def own_docstring(thing: Any) -> str:
    """Neither an inherited one, nor the signature that a dataclass makes up."""
    text = inspect.cleandoc(vars(thing).get("__doc__") or "") if inspect.isclass(thing) else ""
    if not inspect.isclass(thing):
        return inspect.cleandoc(thing.__doc__ or "")
    return "" if is_dataclass(thing) and text.startswith(f"{thing.__name__}(") else text


def call(name: str, function: Any) -> str:
    """Without annotations, whose text differs between versions of Python and of the libraries."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return name
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(signature.replace(parameters=kept, return_annotation=signature.empty))
    return name + re.sub(r"<function (\S+) at \w+>", r"\1", text)


def members(kind: type) -> list[str]:
    lines = []
    for name, member in vars(kind).items():
        if (name.startswith("_") and name != "__call__") or name in HOOKS:
            continue
        if isinstance(member, property | cached_property):
            shown, text = name, own_docstring(member)
        elif inspect.isfunction(function := getattr(member, "__func__", member)):
            shown, text = call(name, getattr(kind, name)), own_docstring(function)
        else:
            continue
        if text:
            lines.append(f"- `{shown}`: {' '.join(text.split())}")
    return lines


def section_of(name: str) -> str:
    if name in CONSTANTS:
        return SECTIONS[CONSTANTS[name][0]]
    return SECTIONS[getattr(airi_lightning, name).__module__.split(".")[1]]


def entry(name: str) -> str:
    if name in CONSTANTS:
        return f"### {name}\n{CONSTANTS[name][1]}"
    thing = getattr(airi_lightning, name)
    protocol = getattr(thing, "_is_protocol", False)
    lines = [f"### {name}", f"`{call(name, thing.__call__ if protocol else thing)}`"]
    lines += ["", own_docstring(thing)] if own_docstring(thing) else []
    listed = members(thing) if inspect.isclass(thing) else []
    return "\n".join([*lines, *([""] if listed else []), *listed])


def reference() -> str:
    order = list(SECTIONS.values())
    names = sorted(airi_lightning.__all__, key=lambda n: (order.index(section_of(n)), n.lower()))
    parts = [
        "# API reference",
        "Every name of `airi_lightning`; [python.md](python.md) shows them in use. This page is "
        "made from the docstrings by `python docs/make_reference.py`.",
    ]
    for title, group in groupby(names, section_of):
        parts += [f"## {title}", *map(entry, group)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
