"""Samples as HTML, with each token coloured by the step that revealed it, or by what it cost."""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from harness.compare.ranking import Ranking
from harness.report import wording
from harness.report.escaping import for_html, spelt
from harness.results.notation import number
from harness.results.result import Result

_MOST_RUNS, _MOST_EXAMPLES, _MOST_TOKENS, _MOST_CONTEXT = 4, 2, 600, 80
# Pale enough for black text, and falling in lightness, so that colour-blind readers see the order too.
_EARLY, _LATE = (255, 247, 188), (94, 170, 216)
_FREE, _DEAR = (255, 255, 255), (240, 110, 80)
_DEAREST = 8.0
"""The nats at which the colour stops deepening. It is fixed, so that runs can be compared by eye."""


@dataclass(frozen=True)
class Samples:
    title: str
    runs: list[tuple[str, Result]]


def samples_of(contest: Sequence[Ranking]) -> Iterator[Samples]:
    """Of the first few runs and the last, at the cost with the most runs."""
    ranking = max(reversed(contest), key=lambda each: len(each.rows))
    rows = [row for row in ranking.rows if row.entry.result.examples]
    rows = rows if len(rows) <= _MOST_RUNS else [*rows[: _MOST_RUNS - 1], rows[-1]]
    if rows:
        runs = [(wording.run_name(row, ranking), row.entry.result) for row in rows]
        yield Samples(f"Samples at {wording.budget_text(ranking)}", runs)


def samples_html(samples: Samples) -> str:
    parts = [f"<h3>{for_html(samples.title)}</h3>"]
    for name, result in samples.runs:
        lines = [line for example in result.examples[:_MOST_EXAMPLES] for line in _lines(example)]
        body = "".join(
            f'<span class="caption">{for_html(what)}</span><div class="tokens">{text}</div>' for what, text in lines
        )
        parts.append(f'<h4>{for_html(name)}</h4><div class="samples">{body}</div>')
    key = f"Tokens run from {_token('first step', _mix(_EARLY, _LATE, 0), '')} to "
    key += f"{_token('last step', _mix(_EARLY, _LATE, 1), '')}; given ones are grey."
    if any("replay" in example for _, result in samples.runs for example in result.examples[:_MOST_EXAMPLES]):
        key += f" A reference answer's run from {_token('0 nats', _mix(_FREE, _DEAR, 0), '')} to "
        key += f"{_token(f'{_DEAREST:g} or more', _mix(_FREE, _DEAR, 1), '')}."
    return "\n".join([*parts, f'<p class="caption key">{key} Point at a token for its number.</p>'])


def _lines(example: dict[str, Any]) -> Iterator[tuple[str, str]]:
    order = example.get("order") or []
    last = max([1, *order])
    scores = [f"{name} {float(value):.3g}" for name, value in example.get("scores", {}).items() if value is not None]
    what = ", ".join([f"record {example['id']}" if "replay" in example and "id" in example else "sample", *scores[:2]])
    colours = [_mix(_EARLY, _LATE, step / last) if step >= 0 else "" for step in order]
    tokens = _tokens(_pieces(example), colours, [f"step {step + 1}" for step in order])
    yield what, tokens or for_html(str(example.get("text", "")))
    if replay := example.get("replay"):
        steps, nats = replay["order"], [float(each) for each in replay["nats"]]
        shares = [math.sqrt(min(max(cost, 0.0) / _DEAREST, 1.0)) for cost in nats]
        colours = [_mix(_FREE, _DEAR, share) if step >= 0 else "" for step, share in zip(steps, shares, strict=True)]
        tips = [f"step {step + 1}, {number(cost)} nats" for step, cost in zip(steps, nats, strict=True)]
        total = "∞" if math.isinf(sum(nats)) else f"{sum(nats):.3g}"
        yield (
            f"reference, {total} nats{' at temperature 1' * bool(replay.get('temperature_1'))}",
            _tokens(replay["pieces"], colours, tips),
        )


def _pieces(example: dict[str, Any]) -> list[str]:
    """The first release stored only the whole text."""
    text, tokens = str(example.get("text", "")), example.get("tokens", [])
    splits = (example.get("pieces", []), [f"{word} " for word in text.split()], list(text))
    return next((each for each in splits if len(each) == len(example.get("order", ()))), [f"{t} " for t in tokens])


def _tokens(pieces: Sequence[str], colours: list[str], tips: list[str]) -> str:
    first = next((place for place, colour in enumerate(colours) if colour), 0)
    start = max(0, first - _MOST_CONTEXT)
    kept = list(zip(pieces, colours, tips, strict=False))[start : start + _MOST_TOKENS]
    return "…" * (start > 0) + "".join(_token(*each) for each in kept) + "…" * (start + len(kept) < len(pieces))


def _token(text: str, colour: str, tip: str) -> str:
    shown = html.escape("".join(each if each.isprintable() or each == "\n" else spelt(each) for each in text))
    shown = shown.replace("\n", "↵\n")
    return f'<span style="background:{colour}" title="{tip}">{shown}</span>' if colour else f"<i>{shown}</i>"


def _mix(low: Sequence[int], high: Sequence[int], share: float) -> str:
    return "#" + "".join(f"{round(start + share * (end - start)):02x}" for start, end in zip(low, high, strict=True))
