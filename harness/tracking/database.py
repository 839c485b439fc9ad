"""The database under a store: making it, and one that is from an older MLflow or has moved."""

import atexit
import os
import re
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from filelock import FileLock

from harness.common.progress import LOG
from harness.tracking.address import Address, TrackingError

ARTIFACTS = "mlartifacts"
"""Beside the database, with a folder for each experiment."""
_OURS = re.compile(rf"file:.*/{ARTIFACTS}/(?P<within>[^/]+-[0-9a-f]{{6}}(/[0-9a-f]{{32}}/artifacts)?)")
_LOCATIONS = {"experiments": "artifact_location", "runs": "artifact_uri"}


def uri_of(file: Path, address: Address | None = None) -> str:
    """With % and ? escaped as this SQLAlchemy expects, and the query of `address`."""
    from sqlalchemy import URL

    query = address.uri.removeprefix(f"sqlite:///{address.file}") if address else ""
    return URL.create("sqlite", database=str(file)).render_as_string() + query


@contextmanager
def for_writing(file: Path) -> Iterator[None]:
    """Make the database or bring it up to date, under a lock: processes that create one at once corrupt it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"):
        if not file.exists():
            _create_whole(file)
        elif revision := _older_revision(file):
            backup = file.with_name(f"{file.name}.backup-{revision}")
            if not backup.exists():
                _copy(file, backup)
            LOG.warning("Upgrading %s to this MLflow, to log to it. The old one is kept as %s.", file, backup.name)
            _upgrade(file)
        _relocate(file, _moves(file))
        yield


def for_reading(file: Path) -> tuple[Path, str]:
    """The file itself; or a temporary copy, with the reason, if MLflow would have to change it."""
    if not _revision(file):
        raise TrackingError(f"{file} holds no MLflow store. Run an evaluation first, or set tracking.uri.")
    older, moves = _older_revision(file), [move for move in _moves(file) if _exists(move[2])]
    if not older and not moves:
        return file, ""
    folder = tempfile.mkdtemp(prefix="mdm-harness-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy = Path(folder, "mlflow.db")
    _copy(file, copy)
    if older:
        _upgrade(copy)
    _relocate(copy, moves)
    return copy, "The store is from an older MLflow" if older else "The store has moved since its last run"


def check_remote(uri: str, shown: str, writing: bool) -> None:
    """MLflow would migrate a shared database without asking, and lock its other users out."""
    if uri.partition(":")[0].partition("+")[0] not in ("postgresql", "mysql", "mssql"):
        return
    from alembic.migration import MigrationContext

    with _engine(uri) as engine, engine.connect() as connection:
        revision = MigrationContext.configure(connection).get_current_revision()
    if revision is None and not writing:
        raise TrackingError(f"{shown} holds no MLflow store.")
    if revision not in (None, _scripts().get_current_head()):
        raise TrackingError(f"{shown} is from another version of MLflow. Back it up, then run: mlflow db upgrade URI")


def _create_whole(file: Path) -> None:
    """Build the database under another name, so that an interruption cannot leave half a schema."""
    from mlflow import MlflowClient

    with _in_place_of(file) as partial:
        MlflowClient(uri_of(partial)).search_experiments()


def _copy(file: Path, copy: Path) -> None:
    with _in_place_of(copy) as partial, _reading(file) as source, closing(sqlite3.connect(partial)) as target:
        source.backup(target)


@contextmanager
def _in_place_of(file: Path) -> Iterator[Path]:
    partial = file.with_name(f"{file.name}.{os.getpid()}-{time.time_ns()}.partial")
    try:
        yield partial
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _reading(file: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=60))


def _revision(file: Path) -> str | None:
    with _reading(file) as database:
        if not database.execute("select 1 from sqlite_master where name = 'alembic_version'").fetchone():
            return None
        return next((str(row[0]) for row in database.execute("select version_num from alembic_version")), None)


def _older_revision(file: Path) -> str | None:
    revision = _revision(file)
    if revision in (None, _scripts().get_current_head()):
        return None
    if revision not in {script.revision for script in _scripts().walk_revisions()}:
        raise TrackingError(f"{file} is from a newer MLflow than this one. Run: pip install --upgrade mlflow")
    return revision


@cache
def _scripts() -> Any:
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    return ScriptDirectory(db_migrations.__path__[0])


def _upgrade(file: Path) -> None:
    from mlflow.db import upgrade

    assert upgrade.callback is not None
    upgrade.callback(uri_of(file))


@contextmanager
def _engine(uri: str) -> Iterator[Any]:
    from sqlalchemy import create_engine

    engine = create_engine(uri)
    try:
        yield engine
    finally:
        engine.dispose()


def _moves(file: Path) -> list[tuple[str, str, str]]:
    """(table, old, new) for each location of artifacts that has moved with the database. MLflow stores them whole."""
    home, moves = (file.parent / ARTIFACTS).as_uri(), []
    if not _revision(file):
        return []
    with _reading(file) as database:
        for table, column in _LOCATIONS.items():
            elsewhere = f"select {column} from {table} where substr({column}, 1, ?) != ?"
            for (old,) in database.execute(elsewhere, (len(home) + 1, f"{home}/")):
                if found := _OURS.fullmatch(old or ""):
                    new = f"{home}/{found['within']}"
                    if _exists(new) or not _exists(old):
                        moves.append((table, old, new))
    return moves


def _relocate(file: Path, moves: list[tuple[str, str, str]]) -> None:
    if moves:
        with closing(sqlite3.connect(file, timeout=60)) as database, database:
            for table, column in _LOCATIONS.items():
                new = {old: new for where, old, new in moves if where == table}
                database.create_function("moved", 1, lambda old, new=new: new.get(old, old))
                database.execute(f"update {table} set {column} = moved({column})")


def _exists(location: str) -> bool:
    return os.path.exists(url2pathname(urlsplit(location).path))
