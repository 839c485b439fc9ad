"""The answer of one run, in a sentence."""

from harness.compare.criterion import task_scores
from harness.compare.entries import entry_of
from harness.compare.objective import Objective
from harness.report import wording
from harness.report.wording import in_sentence, reading
from harness.results.notation import count, listed, show
from harness.results.quantity import Quantity
from harness.results.result import Result


def run_headline(result: Result) -> str:
    if "tuning" in result.details:
        return _tuning_headline(result)
    entry = entry_of(result)
    where = wording.setting([entry])
    if result.command == "profile":
        return _profile_headline(result, where)
    found, calls = entry.objective(), entry.cost()
    name = in_sentence(wording.tuned_name(entry))
    cost = f" at {wording.brief(calls)} call{'s' * (calls.value != 1)}" if calls else ""
    start = f"On {where}{cost}, {name}"
    if found.quantity is None:
        scores = [f"{name} {show(result.metrics[name])}" for name in task_scores(result) if "data_" not in name]
        return f"{start} has {listed(scores)}." if scores else f"{start} has no measure of error."
    if not wording.in_nats(found.name):
        return f"{start} has {reading(entry, None)}."
    other = _floor_aside(found) or " (exact)" * (found.quantity.kind == "exact")
    return f"{start} has {reading(entry, None)} nats a sequence{other}."


def _floor_aside(found: Objective) -> str:
    if found.is_point or not (found.assured and found.hoped) or found.hoped.quantity.value <= 0:
        return ""
    floor = found.hoped.quantity
    return f" (and probably above {floor.value:.3g})" if found.hoped.is_extrapolated else f" (and {show(floor)})"


def _tuning_headline(result: Result) -> str:
    found, entry = result.details["tuning"], entry_of(result)
    value = entry.objective(wording.tuned_for(found)).quantity
    said = reading(entry, wording.tuned_for(found))
    held_out = f" on {count(found['reported_on'], 'held-out sequence')}" * (value is None or value.kind != "exact")
    start = f"On {wording.setting([entry])}, the best of {count(found['candidates'], 'sampler')} is"
    yours = next((each for each in found["baselines"] if each["name"] == "current"), None)
    if yours is None:
        return f"{start} {found['winner']}: {said}{held_out}."
    if yours["label"] == found["winner"]:
        return f"{start} your own, {found['winner']}: {said}{held_out}."
    gain = show(Quantity(**yours["gain"])) if yours["gain"] else ""
    endings = {"better": f"better than yours by {gain}", "worse": "but that is worse than yours"}
    ending = endings.get(yours["verdict"], "not clearly better than yours")
    return f"{start} {found['winner']}: {said}{held_out}, {ending}."


def _profile_headline(result: Result, where: str) -> str:
    metrics, start = result.metrics, f"On {where}, the best sizes for {count(len(result.sizes or ()), 'step')}"
    if "saving" in metrics:
        return f"{start} in random order save {show(metrics['saving'])} nats a sequence over uniform ones."
    name = "e_fact" if "e_fact" in metrics else "proxy_e_fact"
    best, uniform = show(metrics.get(name)), show(metrics.get(f"{name}_uniform"))
    return f"{start} in random order have {name} {best} nats a sequence, against {uniform} for uniform ones."
