"""The commands that work on a store: ui, report and upload."""

from pathlib import Path

from harness.common.errors import HarnessError, suggest
from harness.compare.objective import check_rank_by
from harness.core.component import Options, option
from harness.report.export import FORMATS, write_report
from harness.report.terminal import print_comparison
from harness.sweeps.console import console, say
from harness.sweeps.options import ViewOptions
from harness.sweeps.upload import upload_folder
from harness.tracking.address import Address, TrackingOptions
from harness.tracking.server import free_port, serve
from harness.tracking.store import Store
from harness.tracking.sweeps import read_records, select_runs
from harness.tracking.views import links


class UiOptions(Options):
    port: int | None = option(None, "by default 5000, or any free one", at_least=0, at_most=65535)


class ReportOptions(ViewOptions):
    sweep: str = option("latest", "a parent run's id, `latest`, or `all` for the whole experiment")
    out: str = option("report", "the folder to write")
    formats: str = option(",".join(FORMATS), "which files to write")


def ui(arguments: list[str]) -> None:
    given, tracking = _parse(arguments)
    options, address = UiOptions.of(given), Address.of(TrackingOptions(**tracking))
    port = 0 if address.is_server else free_port(options.port)
    store = Store(address, create=False)
    if address.is_server:
        _print_links(address.uri, store)
        return
    if store.copied_because:
        say(f"Note: {store.copied_because}, so this shows a copy, and changes made here are not kept.", error=True)
    say("Starting the MLflow UI...", error=True)
    with serve(store.uri, port) as (base, server):
        try:
            _print_links(base, store)
            say("Press Ctrl-C to stop.", error=True)
            server.wait()
        except KeyboardInterrupt:
            return
    raise HarnessError("The MLflow server stopped by itself.")


def report(arguments: list[str]) -> None:
    given, tracking = _parse(arguments)
    options = ReportOptions.of(given)
    formats = tuple(name.strip() for name in options.formats.strip("[]").split(","))
    for name in set(formats) - set(FORMATS):
        raise HarnessError(f"Unknown format '{name}'. {suggest(name, FORMATS)}")
    store = Store(Address.of(TrackingOptions(**tracking)), create=False)
    selection = select_runs(store, None if options.sweep == "all" else options.sweep)
    if not selection.runs:
        raise HarnessError(f"'{selection.title}' has no runs to report on.")
    criterion = ReportOptions.of(selection.view | given).criterion()
    records, folder = read_records(store, selection.runs), Path(options.out).expanduser()
    check_rank_by([record.result for record in records if record.result], criterion.rank_by)
    print_comparison(records, console(), criterion=criterion, verbose=options.verbose)
    written = write_report(records, folder, selection.title, formats, criterion)
    say(f"Wrote {len(written)} files on {len(records)} runs to {folder.resolve()}")


def upload(arguments: list[str]) -> None:
    named = [each for each in arguments if "=" not in each or Path(each).expanduser().exists()]
    given, tracking = _parse([each for each in arguments if each not in named])
    for key in given:
        raise HarnessError(f"Unknown option {key}. `upload` takes folders, tracking.uri and tracking.experiment.")
    if not named:
        raise HarnessError("Name the output folder of a run or a sweep: mdm-harness upload FOLDER")
    paths = [Path(each).expanduser() for each in named]
    count = sum(upload_folder(path.parent if path.is_file() else path, tracking) for path in paths)
    say(f"Uploaded {count} runs." if count else "Nothing to upload: everything there is logged.")


def _print_links(base: str, store: Store) -> None:
    for what, link in links(base, store).items():
        say(f"{what}: {link}")


def _parse(arguments: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """key=value, or --key value: the command's own options, and those of `tracking`."""
    pairs, words = {}, iter(arguments)
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        if not equals and not word.startswith("--"):
            raise HarnessError(f"'{word}' is not an option. Write key=value.")
        pairs[key] = (value if equals else next(words, "")).strip("'\"")
    tracking = {key.removeprefix("tracking."): pairs.pop(key) for key in list(pairs) if key.startswith("tracking.")}
    return pairs, tracking
