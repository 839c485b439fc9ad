"""What a cache, guidance or a narrower type loses, beside the time that it saves."""

from collections.abc import Sequence
from dataclasses import replace

from harness.compare.labels import grouped
from harness.compare.variants import Variant
from harness.report import wording
from harness.report.tables.rankings import verdict_text
from harness.report.tables.table import Table, symbols, table_of
from harness.report.wording import value_text
from harness.results.notation import show


def variant_tables(groups: Sequence[Sequence[Variant]], rank_by: str | None) -> list[Table]:
    alike = grouped(groups, lambda group: (group[0].entry.target, group[0].entry.objective(rank_by).name))
    return [_table(each, rank_by) for each in alike.values()]


def _table(groups: Sequence[Sequence[Variant]], rank_by: str | None) -> Table:
    found = groups[0][0].entry.objective(rank_by)
    lost = "nats lost" if wording.in_nats(found.name) else "change"
    rows = []
    for group in groups:
        plain = group[0].entry
        sampler = plain.name.replace(f", {group[0].options}", "") + f", steps={plain.steps}" * bool(plain.steps)
        for each in group:
            cells = {"run": sampler * (each is group[0] and len(groups) > 1), "variant": each.options}
            cells["calls"] = show(each.entry.cost()) * any(other.entry.cost() != plain.cost() for other in group)
            cells |= {found.name: value_text(each.entry, rank_by), lost: show(each.loss.amount if each.loss else None)}
            cells[wording.ENTROPY] = show(each.entry.get(wording.ENTROPY)) * (found.name == wording.JUDGE)
            cells |= {"seconds": show(each.entry.get("seconds")), "seconds saved": show(each.seconds_saved)}
            rows.append(cells | {"verdict": verdict_text(each.loss)})
    caption = [wording.meaning(found.name, found.higher_is_better), "Each variant is set against the first."]
    caption += ["Seconds are a sequence, and vary with the machine's load.", *symbols(rows)]
    title = f"{groups[0][0].entry.target}: variants of the model"
    return replace(table_of(title, rows, set(rows[0]) - {"run", "variant", "verdict"}, caption), spare="verdict")
