"""The commands that work on a store: ui, report and upload."""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from harness.common.errors import HarnessError, suggest
from harness.common.files import digest
from harness.core.component import Options, option
from harness.report.export import FORMATS, write_report
from harness.report.terminal import print_comparison
from harness.results.result import RESULT_FILE, Result
from harness.sweeps.console import console, say
from harness.sweeps.receipt import JOB_FILE, SHARD_SAVED, SWEEP_FILE, Receipt, job_receipts
from harness.sweeps.tracker import Tracker
from harness.tracking.address import Address, TrackingError, TrackingOptions
from harness.tracking.server import free_port, run_link, runs_link, serve
from harness.tracking.store import ROLE, Store, connect
from harness.tracking.sweeps import open_sweep, read_records, select_runs

Kind = TypeVar("Kind", bound=Options)


class UiOptions(Options):
    port: int | None = option(None, "by default 5000, or any free one", at_least=0, at_most=65535)


class ReportOptions(Options):
    sweep: str = option("latest", "a parent run's id, `latest`, or `all` for the whole experiment")
    out: str = option("report", "the folder to write")
    formats: str = option(",".join(FORMATS), "which files to write")


def ui(arguments: list[str]) -> None:
    options, tracking = _parse(UiOptions, arguments)
    address = Address.of(TrackingOptions(**tracking))
    port = 0 if address.is_server else free_port(options.port)
    store = Store(address, create=False)
    if address.is_server:
        _print_links(address.uri, store)
        return
    say("Starting the MLflow UI...", error=True)
    with serve(address, port) as (base, server):
        _print_links(base, store)
        say("Press Ctrl-C to stop.", error=True)
        try:
            server.wait()
        except KeyboardInterrupt:
            return
    raise HarnessError("The MLflow server stopped by itself.")


def report(arguments: list[str]) -> None:
    options, tracking = _parse(ReportOptions, arguments)
    formats = tuple(name.strip() for name in options.formats.strip("[]").split(","))
    for name in set(formats) - set(FORMATS):
        raise HarnessError(f"Unknown format '{name}'. {suggest(name, FORMATS)}")
    store = Store(Address.of(TrackingOptions(**tracking)), create=False)
    title, runs = select_runs(store, None if options.sweep == "all" else options.sweep)
    if not runs:
        raise HarnessError(f"'{title}' has no runs to report on.")
    records = read_records(store, runs)
    print_comparison(records, console())
    written = write_report(records, Path(options.out).expanduser(), title, formats)
    say(f"Wrote {len(written)} files on {len(records)} runs to {Path(options.out).expanduser().resolve()}")


def upload(arguments: list[str]) -> None:
    folders = [Path(each).expanduser() for each in arguments if "=" not in each or Path(each).exists()]
    _, tracking = _parse(_NoOptions, [each for each in arguments if Path(each).expanduser() not in folders])
    if not folders:
        raise HarnessError("Name the output folder of a run or a sweep: mdm-harness upload FOLDER")
    count = 0
    for folder in (each.parent if each.is_file() else each for each in folders):
        jobs = _found_jobs(folder, tracking)
        sweeps = {file.parent: _redirected(Receipt.load(file), tracking) for file in folder.rglob(SWEEP_FILE)}
        count += _upload(jobs, sweeps)
    say(f"Uploaded {count} runs." if count else "Nothing to upload: everything there is logged.")


class _NoOptions(Options):
    pass


def _found_jobs(folder: Path, tracking: dict[str, str]) -> dict[Path, Receipt]:
    jobs = {path: _redirected(receipt, tracking) for path, receipt in job_receipts(folder).items()}
    for file in folder.rglob(RESULT_FILE):
        # The command's own results have receipts. One without is a copy, as in mlartifacts/, unless it is named.
        unclaimed = file.parent not in jobs and not file.with_name(SWEEP_FILE).exists()
        stored = "mlartifacts" in file.relative_to(folder).parts
        if unclaimed and (file.parent == folder or not (stored or "tracking" in Result.load(file).config)):
            # Saved from Python, so no job wrote a receipt for it.
            jobs[file.parent] = Receipt(
                Address.of(TrackingOptions(**tracking)),
                file.parent.resolve().name,
                digest(str(file)),
                status="FINISHED",
                files={name: name for name in (RESULT_FILE, "per_sample.npz")},
            )
    if not jobs:
        raise HarnessError(f"{folder} holds no results. Name a folder under outputs/ or multirun/.")
    return jobs


def _redirected(receipt: Receipt, tracking: dict[str, str]) -> Receipt:
    """Ids mean nothing in another store or experiment."""
    Address.of(TrackingOptions())  # Picks up the credentials in MLFLOW_TRACKING_URI.
    address = Address.of(
        TrackingOptions(**{"uri": receipt.address.uri, "experiment": receipt.address.experiment} | tracking)
    )
    return (
        receipt if address == receipt.address else replace(receipt, address=address, run_id="", parent="", logged=False)
    )


def _upload(jobs: dict[Path, Receipt], sweeps: dict[Path, Receipt]) -> int:
    from harness.sweeps.sweep import finish_parent, sweep_records

    for folder, sweep in sweeps.items():
        sweep.run_id = sweep.run_id or open_sweep(connect(sweep.address), sweep.name, sweep.key, resume=False)
        sweep.save(folder / SWEEP_FILE)
    parents = {sweep.attempt: sweep.run_id for sweep in sweeps.values()}
    uploaded: set[Path] = set()
    for folder, job in jobs.items():
        # A job that was killed while logging has its result, whatever its receipt says.
        job.status = "FINISHED" if job.status == "RUNNING" and (folder / RESULT_FILE).exists() else job.status
        record = job.record(folder)
        if job.logged or job.status in (SHARD_SAVED, "RUNNING") or not (record.result or job.attempt or job.run_id):
            continue
        job.parent = parents.get(job.attempt, job.parent)
        connect(job.address)
        Tracker(job, folder).close(record.result)
        job.save(folder / JOB_FILE)
        if not job.logged:
            raise TrackingError(f"{folder} was not uploaded. Run the same command again when the store is back.")
        uploaded.add(folder)
    for folder, sweep in sweeps.items():
        own = {path: job for path, job in jobs.items() if job.attempt == sweep.attempt}
        if not sweep.logged or uploaded & own.keys():
            sweep.status = "KILLED" if sweep.status == "RUNNING" else sweep.status
            finish_parent(sweep, folder, sweep_records(own))
            sweep.save(folder / SWEEP_FILE)
    return len(uploaded)


def _print_links(base: str, store: Store) -> None:
    say(f"Runs: {runs_link(base, store.experiment_id)}")
    for sweep in store.find({ROLE: "sweep"})[:1]:
        say(f"Latest sweep, charts: {run_link(base, store.experiment_id, sweep.info.run_id, 'model-metrics')}")
        say(f"Latest sweep, report: {run_link(base, store.experiment_id, sweep.info.run_id, 'artifacts/report.html')}")


def _parse(kind: type[Kind], arguments: list[str]) -> tuple[Kind, dict[str, str]]:
    """key=value, or --key value, as options of `kind` and of `tracking`."""
    pairs, words = {}, iter(arguments)
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        if not equals and not word.startswith("--"):
            raise HarnessError(f"'{word}' is not an option. Write key=value.")
        pairs[key] = (value if equals else next(words, "")).strip("'\"")
    tracking = {key.removeprefix("tracking."): pairs.pop(key) for key in list(pairs) if key.startswith("tracking.")}
    return kind(**pairs), tracking
