"""`plan.json`: what a folder's sweeps set out to do, so that a report can name what is missing."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import DEFAULTS
from airi_lightning.evaluation.trials import Record, Trial
from airi_lightning.io.files import fingerprint, read_json, write_json

FORMAT, VERSION = "airi-plan", 2  # Version 2 tells skies of one name apart by their `origin`.


def _item(trial: Trial) -> Record:
    content = trial.config["case"].get("content_sha256")
    return {"entry": trial.entry, "key": trial.key, "origin": trial.origin, "content": content}


def _replaces(new: Record, old: Record) -> bool:
    """For two items that differ at most in variant and size."""
    moved = new["content"] and new["content"] == old.get("content")
    same_files = moved or old.get("origin", new["origin"]) == new["origin"]
    same_size = new["origin"]["sky"] or new["entry"]["size"] == old["entry"]["size"]
    same_method = new["key"] == old["key"] or new["entry"]["variant"] == old["entry"]["variant"]
    return bool(same_files and same_size and same_method)


def _merged(earlier: Sequence[Record], later: Sequence[Record]) -> list[Record]:
    def slot(item: Record) -> str:
        return fingerprint({**item["entry"], "variant": None, "size": None})

    unique = {fingerprint([item["entry"], item["origin"]]): item for item in later}
    rivals = defaultdict(list)
    for item in unique.values():
        rivals[slot(item)].append(item)
    kept = [old for old in earlier if not any(_replaces(new, old) for new in rivals[slot(old)])]
    return [*kept, *unique.values()]


def _read(path: Path) -> Record:
    plan = read_json(path, FORMAT, VERSION, trials=list)
    for item in plan["trials"]:
        entry = item.get("entry") if isinstance(item, dict) else None
        named = isinstance(entry, dict) and {"method", "variant", "multiple", "sky"} <= set(entry)
        if not named or not str(item.get("key", "")).isalnum():
            raise AiriError(f"{path}: is damaged: a trial lacks its entry or its key")
        item["entry"] |= {key: value for key, value in DEFAULTS.items() if key not in item["entry"]}
    return plan


def _tell_apart(items: Sequence[Record], key: str) -> None:
    """Give files of one name as much of their path as it takes."""
    paths = defaultdict(set)
    for item in items:
        if path := item.get("origin", {}).get(key):
            paths[item["entry"][key]].add(PurePath(path))
    for item in items:
        rivals, path = paths[item["entry"][key]], item.get("origin", {}).get(key)
        if path and len(rivals) > 1:
            depth = next(
                n for n in range(2, 999) if len({p.parts[-n:] for p in rivals}) == len(rivals)
            )
            parts = PurePath(path).parts[-depth:]
            folders = {p.parts[-depth:-1] for p in rivals}
            name = item["entry"][key] if len(folders) == len(rivals) else parts[-1]
            item["entry"][key] = "/".join([*parts[:-1], name])


@dataclass(frozen=True)
class Plan:
    folder: Path

    def _parts(self) -> list[Path]:
        parts = (self.folder / "results").glob("plan-*.json")
        return sorted(parts, key=lambda path: path.stat().st_mtime_ns)

    def _stored(self) -> Record:
        path = self.folder / "plan.json"
        plan: Record = _read(path) if path.exists() else {"trials": []}
        for part in self._parts():
            plan["trials"] = _merged(plan["trials"], _read(part)["trials"])
        return plan

    def items(self) -> list[Record]:
        """Each trial's `entry` and `key`."""
        items: list[Record] = self._stored()["trials"]
        for key in ("sky", "array"):
            _tell_apart(items, key)
        return items

    def reference(self) -> Any:
        return self._stored().get("reference")

    def add(self, trials: Sequence[Trial], reference: str | None = None) -> None:
        """A trial takes the place of an earlier one that a report would call the same."""
        parts, plan = self._parts(), self._stored()
        items = _merged(plan["trials"], [_item(trial) for trial in trials])
        content = {"reference": reference or plan.get("reference"), "trials": items}
        write_json(self.folder / "plan.json", {"format": FORMAT, "version": VERSION, **content})
        for part in parts:
            part.unlink()

    def add_apart(self, trials: Sequence[Trial]) -> None:
        """For processes that run side by side. The next `add` gathers what they left."""
        items = [_item(trial) for trial in trials]
        path = self.folder / "results" / f"plan-{fingerprint(items)[:20]}.json"
        write_json(path, {"format": FORMAT, "version": VERSION, "trials": items})
