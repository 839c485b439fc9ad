"""One sampler on variants of one model, such as with a cache: what each loses, and what it saves."""

from collections.abc import Sequence
from dataclasses import dataclass

from harness.compare.differences import Difference, compare
from harness.compare.entries import Entry
from harness.compare.labels import grouped, settings_of

_PLAIN = (None, "none", "auto", 0, "float32", "float64")


@dataclass(frozen=True)
class Variant:
    entry: Entry
    options: str
    """The target's options that set it apart, such as `kv_cache=dual`."""
    loss: Difference | None
    """Less the plain model. None for the plain model itself."""
    seconds: tuple[float, float] | None
    """A sequence's time on this variant, and on the plain model."""


def variants_of(entries: Sequence[Entry], rank_by: str | None = None) -> list[list[Variant]]:
    """Each group of entries that differ only in options of a target that leave its data as they are, plainest first."""
    settings = {entry: settings_of(entry.result) for entry in entries}

    def sampler(entry: Entry) -> tuple[object, ...]:
        own = [item for item in settings[entry].items() if not item[0].startswith(("target.", "denoiser_id"))]
        return entry.target, entry.steps, entry.result.labels.get("planner"), *own

    found = []
    for group in grouped(entries, sampler).values():
        keys = dict.fromkeys(key for entry in group for key in settings[entry] if key.startswith("target."))
        varied = [key for key in keys if len({settings[entry].get(key) for entry in group}) > 1]
        if not varied:
            continue
        group.sort(key=lambda entry: sum(settings[entry].get(key) not in _PLAIN for key in varied))
        names = [", ".join(f"{key[len('target.') :]}={settings[each].get(key)}" for key in varied) for each in group]
        plain = group[0]
        found.append(
            [Variant(plain, names[0], None, None)]
            + [
                Variant(entry, name, compare(entry, plain, rank_by, len(group) - 1), _seconds(entry, plain))
                for entry, name in zip(group[1:], names[1:], strict=True)
            ]
        )
    return found


def _seconds(entry: Entry, plain: Entry) -> tuple[float, float] | None:
    ours, theirs = entry.get("seconds"), plain.get("seconds")
    return (ours.value, theirs.value) if ours and theirs and theirs.value > 0 else None
