"""Adding replays to a finished sweep's runs, and logging what that changed."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from harness.common.files import file_digest
from harness.results.result import RESULT_FILE
from harness.run import Run
from harness.sweeps.hydra_internals import is_grid
from harness.sweeps.keys import split_config
from harness.sweeps.options import JobOptions
from harness.sweeps.plan import Plan
from harness.sweeps.receipt import CONFIG_FILE, Receipt
from harness.sweeps.replays import tighten
from harness.sweeps.task import keep_figures
from harness.sweeps.tracker import Tracker
from harness.tracking.sweeps import TIGHTENED


def tighten_sweep(plan: Plan, receipts: dict[Path, Receipt], options: JobOptions) -> None:
    """Unasked only for a local grid: a cluster's login node has no GPU, and an optimiser has had its values."""
    unasked = is_grid(plan.config) and "submitit_folder" not in plan.config.hydra.launcher
    if options.command != "evaluate" or options.replay_budget == 0 or not (unasked or options.replay_budget):
        return
    records = {folder: record for folder, each in receipts.items() if (record := each.record(folder)).result}
    before = {folder: file_digest(folder / RESULT_FILE) for folder in records}

    def rebuild(folder: Path) -> Run:
        keys: Any = OmegaConf.to_container(OmegaConf.load(folder / receipts[folder].files[CONFIG_FILE]), resolve=True)
        del keys["format"]
        return Run.of(split_config(keys)[2])

    try:
        tighten(
            records, rebuild, Path(options.cache).expanduser().absolute(), options.replay_budget, options.criterion()
        )
    finally:
        for folder in (each for each in records if file_digest(each / RESULT_FILE) != before[each]):
            _log_again(folder, receipts[folder])


def _log_again(folder: Path, receipt: Receipt) -> None:
    result = receipt.record(folder).result
    assert result is not None
    tracker = Tracker(receipt, folder, offline=not receipt.parent)
    tracker.outputs.save_result(result)
    keep_figures(tracker.outputs, result)
    if receipt.reused:  # An earlier attempt's parent has drawn the old value, so that run stays as it is.
        receipt.run_id, receipt.reused = "", False
        tracker.tags[TIGHTENED] = "true"
    tracker.close(result)
    tracker.outputs.save()
