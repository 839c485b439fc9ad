"""The figures that are stored with each run."""

from harness.compare.labels import sampler_label, target_label
from harness.report.charts.of_run import panels_of
from harness.report.escaping import plain
from harness.results.notation import show
from harness.results.result import Result


def run_figures(result: Result) -> dict[str, bytes]:
    """File name -> contents: one picture with the panels that the result supports, or none."""
    charts = panels_of(result)
    if not charts:
        return {}
    from harness.report.charts.contact_sheet import sheet

    what = "profile" if result.command == "profile" else sampler_label(result)
    # The steps that were taken: a self-paced planner ignores those that were asked for.
    facts = [f"steps {show(result.metrics['steps'])}"] if "steps" in result.metrics else []
    facts += [f"denoiser {result.labels.get('denoiser')}", result.method]
    return {"overview.png": sheet(charts, [plain(f"{what} on {target_label(result)}"), plain("; ".join(facts))])}
