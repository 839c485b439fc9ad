"""Names for targets and samplers that say just what differs between runs."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import PurePath
from typing import Any, TypeVar

from harness.results.record import flatten
from harness.results.result import Result

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
_LONG_NAME = 56
_NOT_OF_THE_SAMPLER = (
    *("given", "steps", "seed", "batch_size", "memory_mb", "examples", "tracking", "rank_by", "cost", "verbose"),
    *("estimator.name", "target.data", "target.path", "target.vocab"),
)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def target_label(result: Result) -> str:
    given = result.labels.get("given")
    return result.labels.get("target", "target") + (f" given {given}" if given else "")


def target_key(result: Result) -> str:
    return result.identity.get("target") or target_label(result)


def sampler_label(result: Result, with_denoiser: bool = False) -> str:
    schedule, tokens = _schedule_and_tokens(result)
    denoiser = f"denoiser={result.labels.get('denoiser')}" * with_denoiser
    return ", ".join(filter(None, [result.labels.get("planner", "planner"), schedule, denoiser, tokens]))


def shared_parts(results: Sequence[Result]) -> tuple[str, ...]:
    """The parts of a label that all of several runs have, and that so need saying only once."""
    columns = zip(*map(_schedule_and_tokens, results), strict=True) if len(results) > 1 else ()
    return tuple(parts[0] for parts in columns if parts[0] and len(set(parts)) == 1)


def tuned_option(result: Result) -> tuple[str, Any] | None:
    """The planner's option that match_steps set, and its value."""
    found = re.search(r"(\w+)=tuned\b", result.labels.get("planner", ""))
    value = found and result.config.get("planner", {}).get(found[1])
    return (found[1], value) if found and value is not None else None


def asked_steps(result: Result) -> int | None:
    """`steps`, unless the planner or the schedule keeps its own pace."""
    paced = result.labels.get("schedule") != "" or tuned_option(result)
    return result.config.get("steps") if paced else None


def target_names(results: Sequence[Result]) -> dict[str, str]:
    """By `target_key`. Targets with one label, as when a data file changed, are told apart by their digests."""
    labels = {key: min(map(target_label, group), key=len) for key, group in grouped(results, target_key).items()}
    namesakes = grouped(labels, labels.__getitem__)
    return {key: name if len(namesakes[name]) == 1 else f"{name} #{key[:8]}" for key, name in labels.items()}


def brief_names(targets: Iterable[str]) -> dict[str, str]:
    """For sentences and titles: of a long name just its files, if no other target's then reads the same."""

    def brief(name: str) -> str:
        files = [PurePath(each).name for each in re.findall(r"[( ](?:model|data|path)=([^,)]+)", name)]
        given = "".join(name.partition(" given ")[1:])
        return f"{name.partition('(')[0]}({', '.join([*files, '…'])}){given}" if len(name) > _LONG_NAME else name

    return {
        name: short if len(names) == 1 else name
        for short, names in grouped(set(targets), brief).items()
        for name in names
    }


def sampler_labels(results: Sequence[Result]) -> list[str]:
    # A denoiser that differs through a target's option, such as a cache, is named by that option.
    alike = grouped(results, lambda result: (target_key(result), repr(result.config.get("target"))))
    several = any(len({result.labels.get("denoiser") for result in group}) > 1 for group in alike.values())
    labels = [sampler_label(result, several) for result in results]
    for numbers in grouped(range(len(results)), labels.__getitem__).values():
        for number, extra in zip(numbers, _distinctions([results[each] for each in numbers]), strict=True):
            labels[number] += extra
    return labels


def settings_of(result: Result) -> dict[str, Any]:
    """Whatever may tell two samplers of one target apart, with the most telling first."""
    config = dict(result.config)
    if config.get("match_steps"):
        # The tuned option is an outcome, and changes with the seed.
        config.pop("planner", None)
    digests = {f"{key}_id": value[:8] for key, value in result.identity.items() if key not in ("run", "target")}
    first = {"match_steps": config.get("match_steps"), "estimator": result.labels.get("estimator")}
    return {
        key: value
        for key, value in (first | flatten(config) | digests).items()
        if key not in _NOT_OF_THE_SAMPLER and key.partition(".")[0] not in _NOT_OF_THE_SAMPLER
    }


def _schedule_and_tokens(result: Result) -> tuple[str, str]:
    schedule = result.labels.get("schedule")
    return f"schedule={schedule}" * (schedule not in (None, "", "uniform")), result.labels.get("tokens", "")


def _distinctions(results: list[Result]) -> list[str]:
    """For runs with one label, the settings that it takes to tell apart those that would share a table."""
    settings = [settings_of(result) for result in results]
    places = [(target_key(result), asked_steps(result)) for result in results]
    extras = [""] * len(results)
    for key in dict.fromkeys(key for each in settings for key in each):
        longer = [
            f"{extra}, {key.removeprefix('target.')}={each[key]}" if key in each else extra
            for extra, each in zip(extras, settings, strict=True)
        ]
        if len(set(zip(places, longer, strict=True))) > len(set(zip(places, extras, strict=True))):
            extras = longer
    return extras
