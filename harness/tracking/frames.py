"""Logged runs as a table."""

from typing import TYPE_CHECKING

from harness.report.tables.data_rows import frame
from harness.tracking.address import Address, TrackingOptions
from harness.tracking.store import Store
from harness.tracking.sweeps import read_records, select_runs

if TYPE_CHECKING:
    import pandas


def load_runs(sweep: str | None = None, *, uri: str | None = None, experiment: str | None = None) -> "pandas.DataFrame":
    """One row a run: its config, each metric with its standard error and kind, the bounds, and its status.

    `sweep` is a parent run's id, or "latest"; by default the whole experiment is read.
    """
    options = TrackingOptions(uri=uri, experiment=experiment or TrackingOptions().experiment)
    store = Store(Address.of(options), create=False)
    return frame(read_records(store, select_runs(store, sweep).runs))
