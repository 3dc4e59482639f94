"""The user's YAML, read for Hydra within limits that keep a few lines from filling the memory."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from airi_lightning.errors import AiriError
from airi_lightning.io.files import read_text

MAX_DEPTH, MAX_VALUES, MAX_CHARACTERS = 32, 10_000, 10**6
_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep"
_OVERLAYS = ("recipe", "experiment")  # They set any key of the config, so they go at its top.
_PREAMBLE = re.compile(r"(\s*(#.*|%.*|---))*")
_REFERENCE = re.compile(r"\$\{\s*(?:[\w.]+:\s*)?(\.*)([\w.\[\]-]+)")


def _require_modest(text: str, path: Path) -> None:
    """Count the values as they would be with every alias written out."""
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, float] = {}
    count: Any = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = float("inf")  # If it is named before its end, it holds itself.
        is_alias = isinstance(event, yaml.AliasEvent)
        count += sizes.get(event.anchor, 1) if is_alias else isinstance(event, yaml.NodeEvent)
        if len(opened) > MAX_DEPTH:
            raise AiriError(f"{path}: {_TOO_DEEP}")
        if count > MAX_VALUES:
            raise AiriError(f"{path}: holds over {MAX_VALUES:,} values, counting those of aliases")


def require_shallow(override: str) -> None:
    key, _, value = override.partition("=")
    depth = key.count(".")
    for character in f" {value}":
        depth += (character in "[{(") - (character in "]})")
        if depth > MAX_DEPTH:
            raise AiriError(f"the setting {key[:60]} {_TOO_DEEP}")


def require_resolvable(config: dict[str, Any]) -> None:
    """Refuse interpolations that multiply, as aliases can. `config` is not yet resolved."""

    def nearest(path: list[str]) -> tuple[tuple[str, ...], Any]:
        node: Any = config
        for depth, key in enumerate(path):
            if not isinstance(node, dict | list):
                return tuple(path[:depth]), node
            node = _children(node).get(key)
        return tuple(path), node

    @cache
    def size(*path: str) -> int:
        place, node = nearest([*path])
        if isinstance(node, dict | list):
            total = 1 + sum(size(*place, key) for key in _children(node))
        else:
            total = 1 + sum(
                size(*(place[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", name))
                for dots, name in _REFERENCE.findall(str(node))
            )
        if total > MAX_VALUES:
            name = ".".join(place) or "the config"
            raise AiriError(f"{name} holds over {MAX_VALUES:,} values, counting interpolations")
        return total

    size()


def _children(node: dict[Any, Any] | list[Any]) -> dict[str, Any]:
    return {str(k): v for k, v in (node.items() if isinstance(node, dict) else enumerate(node))}


class FileConfigSource(file_config_source.FileConfigSource):
    """Named as Hydra's own, which a launcher's workers register again and compare by name."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)  # Which says so in Hydra's way.
        if path.stat().st_size > MAX_CHARACTERS:
            raise AiriError(f"{path}: is over {MAX_CHARACTERS:,} bytes, too long for a config")
        text = read_text(path)
        try:
            _require_modest(text, path)
            config = OmegaConf.load(io.StringIO(text))
        except (yaml.YAMLError, OSError, RecursionError) as error:
            raise AiriError(f"{path}: is not a valid config: {error}") from None
        preamble = _PREAMBLE.match(text)[0]  # type: ignore[index]
        named = re.findall(r"#\s*@package[ \t]+(\S+)", preamble)
        implied = "_global_" if str(Path(config_path).parent) in _OVERLAYS else None
        header = {"package": named[-1] if named else implied}
        return ConfigResult(self.provider, self.full_path(), config, header)


@contextmanager
def reading_own_files() -> Iterator[None]:
    """For every folder on Hydra's search path."""
    Plugins.instance()  # Registers Hydra's own sources.
    kinds = SourcesRegistry.instance().types
    usual, kinds["file"] = kinds["file"], FileConfigSource
    try:
        yield
    finally:
        kinds["file"] = usual
