"""The report as one HTML page that needs nothing else."""

import json
from typing import Any

from harness.report.charts.with_plotly import figure_of
from harness.report.escaping import for_html
from harness.report.outline import Item, Outline
from harness.report.samples import Samples, samples_html
from harness.report.tables.table import Table, as_html

# The browser itself then refuses any request.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1180px;
       margin: 0 auto; padding: 16px 24px 48px; overflow-wrap: break-word }
h1 { font-size: 19px; line-height: 1.35; margin: 10px 0 4px }
h4 { font-size: 13px; margin: 12px 0 2px }
h3 { font-size: 14px; margin: 24px 0 6px }
summary { font-size: 17px; font-weight: 600; margin-top: 26px; padding-bottom: 4px; cursor: pointer;
          border-bottom: 1px solid #ccc }
table { border-collapse: collapse; border-top: 1.5px solid #444; border-bottom: 1.5px solid #444; font-size: 13px }
th, td { padding: 3px 9px; text-align: left; vertical-align: top; max-width: 46em }
th { border-bottom: 1px solid #888 }
tr:nth-child(odd) td { background: #f6f7f8 }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.scroll { overflow-x: auto }
.caption { color: #555; font-size: 12.5px; margin: 6px 0 }
.samples { display: grid; grid-template-columns: 19em 1fr; gap: 3px 10px }
.samples .caption { margin: 0 }
.tokens { font: 13px/1.55 ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere }
.key span { color: #111 }
.tokens i { color: #777; font-style: normal }
figure { margin: 0 }
figure.half { display: inline-block; vertical-align: top; box-sizing: border-box; width: 49.5%; padding-right: 16px }
@media (max-width: 1000px) { figure.half { width: 100% } }
"""
_SCRIPT = """
const figures = JSON.parse(document.getElementById("figures").textContent);
const config = {responsive: true, displaylogo: false, typesetMath: false, toImageButtonOptions: {format: "svg"},
                modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]]};
function draw(element) {
  const {data, layout} = figures[element.dataset.figure];
  Plotly.newPlot(element, data, layout, config);
}
// Later charts are drawn as they come into view, so that a report of many runs opens at once.
const watcher = new IntersectionObserver(changes => {
  for (const {target} of changes.filter(change => change.isIntersecting)) {
    watcher.unobserve(target);
    draw(target);
  }
}, {rootMargin: "600px"});
document.querySelectorAll("[data-figure]").forEach((each, number) =>
  number < 6 && each.closest("details").open ? draw(each) : watcher.observe(each));
"""


def page(title: str, outline: Outline) -> str:
    figures: list[dict[str, Any]] = []

    def show(item: Item) -> str:
        if isinstance(item, str):
            return f"<p>{for_html(item)}</p>"
        if isinstance(item, Samples):
            return samples_html(item)
        if isinstance(item, Table):
            return as_html(item)
        figures.append(figure := figure_of(item))
        return (
            f'<figure class="{"half" if item.horizontal or item.paired else "full"}"><h3>{for_html(item.title)}</h3>'
            f'<div data-figure="{len(figures) - 1}" style="height: {figure["layout"]["height"]}px"></div>'
            f'<figcaption class="caption">{for_html(item.caption)}</figcaption></figure>'
        )

    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        f"<title>{for_html(title)}</title><style>{_STYLE}</style></head><body>",
        *(f"<h1>{for_html(sentence)}</h1>" for sentence in outline.conclusions),
        f'<p class="caption">{"<br>".join(map(for_html, [f"{title}: {outline.tally}", *outline.caveats]))}</p>',
    ]
    for section in outline.sections:
        lines.append(f"<details{'' if section.folded else ' open'}><summary>{for_html(section.title)}</summary>")
        lines += [*map(show, section.items), "</details>"]
    if figures:
        from plotly.offline import get_plotlyjs

        # Without a "<", nothing in the data can end its element.
        data = json.dumps(figures, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        lines.append(f'<script type="application/json" id="figures">{data}</script>')
        lines.append(f"<script>{get_plotlyjs()}</script>\n<script>{_SCRIPT}</script>")
    return "\n".join([*lines, "</body></html>\n"])
