"""The user's own code: finding it, allowing files to name it, and telling its versions apart.

A name that the user gave, in a config or a flag, is imported as it stands. A name that a file
gave is imported only from a module that the user allowed.
"""

import hashlib
import importlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from itertools import accumulate
from types import CodeType, ModuleType
from typing import Any

from airi_lightning.errors import AiriError

ENTRY_POINTS = "airi_lightning.plugins"
_VARIABLE = "AIRI_PLUGINS"  # In the environment, so that spawned ranks and workers inherit it.
_ALWAYS_ALLOWED = ("airi_lightning", "torch.nn")


def _is_dotted(name: object) -> bool:
    return isinstance(name, str) and all(part.isidentifier() for part in name.split("."))


def _import(name: str) -> ModuleType:
    """Look in the working folder too, as `python` does, but last, so that it hides nothing."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name.partition(".")[0] or os.getcwd() in sys.path:
            raise
    sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    return importlib.import_module(name)


def resolve(name: str) -> Any:
    """The module, class or function at an import path such as `my_paper.networks.Net`."""
    if not _is_dotted(name):
        raise AiriError(f"{name!r} is not an import path such as my_paper.networks")
    first, *rest = name.split(".")
    try:
        found = _import(first)
        for part in rest:
            if isinstance(found, ModuleType) and not hasattr(found, part):
                found = importlib.import_module(f"{found.__name__}.{part}")
            else:
                found = getattr(found, part)
    except Exception as error:
        raise AiriError(f"cannot import {name}: {type(error).__name__}: {error}") from error
    return found


def name_of(code: Any) -> str:
    """The import path of a class or function, or of an object's class."""
    code = code.func if isinstance(code, partial) else code
    named = code if hasattr(code, "__qualname__") else type(code)
    module = "__main__" if named.__module__ == "__mp_main__" else named.__module__
    return f"{module}.{named.__qualname__}"


def allowed_by_user() -> list[str]:
    return [name for name in os.environ.get(_VARIABLE, "").split(",") if name]


def allow_plugin(module: str) -> None:
    """Let weights files name the networks of `module` and its submodules, as `--plugin` does."""
    resolve(module)
    os.environ[_VARIABLE] = ",".join(dict.fromkeys([*allowed_by_user(), module]))


@contextmanager
def allowing(modules: Iterable[str]) -> Iterator[None]:
    before = os.environ.get(_VARIABLE)
    try:
        for module in modules:
            allow_plugin(module)
        yield
    finally:
        os.environ.pop(_VARIABLE, None)
        if before is not None:
            os.environ[_VARIABLE] = before


def _is_within(name: str, modules: Iterable[str]) -> bool:
    return any(f"{name}.".startswith(f"{module}.") for module in modules)


def is_allowed(name: str) -> bool:
    if _is_within(name, [*_ALWAYS_ALLOWED, *allowed_by_user()]):
        return True
    return _is_within(name, (point.module for point in metadata.entry_points(group=ENTRY_POINTS)))


def resolve_stored(name: str, base: type) -> type:
    """The subclass of `base` that a file names. Nothing is imported unless it is allowed."""
    # Importing a package's __main__ would run its program.
    if not _is_dotted(name) or "." not in name or "__main__" in name.split(".")[1:]:
        raise AiriError(f"names {name!r}, which is not a class that can be imported")
    if not is_allowed(name):
        module = name.rpartition(".")[0]
        raise AiriError(
            f"needs the class {name}; if you trust that module, pass --plugin {module}, "
            f"or in Python call allow_plugin({module!r})"
        )
    # An allowed module also holds whatever it imported, which the user never allowed.
    found = None
    for path in accumulate(name.split("."), "{}.{}".format):
        found = resolve(path)
        if isinstance(found, ModuleType) and found.__name__ not in (path, "__mp_main__"):
            break
    if not (isinstance(found, type) and issubclass(found, base) and is_allowed(name_of(found))):
        raise AiriError(f"names {name}, which is not a {base.__name__} class of an allowed module")
    return found


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_users(part: Any, package: str) -> bool:
    """Code of `package`, or any other that is not an installed library."""
    module = inspect.getmodule(part)
    root, file = getattr(module, "__name__", "").partition(".")[0], getattr(module, "__file__", "")
    if root == "airi_lightning" or root == package:
        return root != "airi_lightning"
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
    return bool(file) and not file.startswith(libraries) and "-packages" not in file


def _used_by(part: Any) -> list[Any]:
    if inspect.isclass(part):
        members = (getattr(member, "fget", member) for member in vars(part).values())
        return [*part.__bases__, *(getattr(member, "__func__", member) for member in members)]
    if not inspect.isfunction(part):
        return []
    part = inspect.unwrap(part)
    names = sorted(set(_names_in(part.__code__)))
    return [part.__globals__[name] for name in names if name in part.__globals__]


def code_hash(code: Any) -> str | None:
    """A hash of the source of a class or function, and of the user's code and constants it uses.

    Other edits to the same file leave it alone. Built-in code has none: the release identifies it.
    """
    code = code.func if isinstance(code, partial) else code
    package = name_of(code).partition(".")[0]
    if package == "airi_lightning":
        return None
    digest, seen = hashlib.sha256(), set()
    waiting = [code if hasattr(code, "__qualname__") else type(code)]
    while waiting:
        part = waiting.pop()
        if isinstance(part, int | float):
            digest.update(repr(part).encode())
        elif isinstance(part, str | tuple | list | dict):
            digest.update(b"" if " at 0x" in repr(part) else repr(part).encode())
        elif (callable(part) or inspect.ismodule(part)) and id(part) not in seen:
            seen.add(id(part))
            if _is_users(part, package):
                part = inspect.unwrap(part) if callable(part) else part
                waiting += [used for used in _used_by(part) if _counts(part, used)]
                digest.update(_source(part))
    return digest.hexdigest()


def _counts(user: Any, used: Any) -> bool:
    """A class's own constants are in its source, and those that Python adds vary by version."""
    return not inspect.isclass(user) or callable(used)


def _source(part: Any) -> bytes:
    try:
        return inspect.getsource(part).encode()
    except (OSError, TypeError):  # Typed at a prompt, or made by a decorator.
        code = getattr(part, "__code__", None)
        return code.co_code if code else b""
