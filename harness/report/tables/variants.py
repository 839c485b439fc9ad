"""What a cache, guidance or a narrower type loses, beside the time that it saves."""

from collections.abc import Sequence
from dataclasses import replace

from harness.compare.variants import Variant
from harness.report import wording
from harness.report.tables.rankings import verdict_text
from harness.report.tables.table import Table, symbols, table_of
from harness.report.wording import value_text
from harness.results.notation import show


def variant_tables(groups: Sequence[Sequence[Variant]], rank_by: str | None) -> list[Table]:
    return [_table(group, rank_by) for group in groups]


def _table(group: Sequence[Variant], rank_by: str | None) -> Table:
    plain = group[0].entry
    found = plain.objective(rank_by)
    calls_differ = len({wording.brief(each.entry.cost()) for each in group}) > 1
    rows = [
        {
            "variant": each.options,
            "calls": wording.brief(each.entry.cost()) * calls_differ,
            found.name: value_text(each.entry, rank_by),
            "nats lost" if wording.in_nats(found.name) else "change": show(each.loss.amount if each.loss else None),
            "seconds": wording.brief(each.entry.get("seconds")),
            "seconds saved": _saved(*each.seconds) if each.seconds else "",
        }
        | ({wording.ENTROPY: show(each.entry.get(wording.ENTROPY))} if found.name == wording.JUDGE else {})
        | {"verdict": verdict_text(each.loss)}
        for each in group
    ]
    caption = [wording.meaning(found.name, found.higher_is_better), "Each variant is set against the first."]
    caption += ["Seconds are a sequence, and vary with the machine's load.", *symbols(rows)]
    caption += ["The difference is that of two bounds."] * any(
        each.loss.metric != found.name for each in group if each.loss
    )
    sampler = plain.name.replace(f", {group[0].options}", "") + f", steps={plain.steps}" * bool(plain.steps)
    table = table_of(
        f"{sampler} on variants of {plain.brief_target}", rows, set(rows[0]) - {"variant", "verdict"}, caption
    )
    return replace(table, spare="verdict")


def _saved(seconds: float, plain: float) -> str:
    return f"{plain - seconds:.2g} ({1 - seconds / plain:.0%})"
