import copy
import logging
import os
import shutil
import sys
from dataclasses import dataclass

import pytest

from harness import catalog
from harness.cli.main import dispatch
from harness.core.registry import REGISTRY
from harness.tracking.address import Address
from harness.tracking.server import free_port, serve
from harness.tracking.store import Store


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    file = tmp_path_factory.mktemp("store") / "mlflow.db"
    Store(Address(f"sqlite:///{file}", "unused"))
    return file


@pytest.fixture
def cli(capsys, monkeypatch, empty_store, tmp_path):
    """The command in this process, on a store that has been made already. What it loads is forgotten afterwards."""
    shutil.copy(empty_store, tmp_path)
    catalog._load_installed()
    monkeypatch.setattr(REGISTRY, "_entries", {group: dict(named) for group, named in REGISTRY._entries.items()})
    for name in ("_loaded", "_broken", "_warned"):
        monkeypatch.setattr(catalog, name, copy.copy(getattr(catalog, name)))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("COLUMNS", "200")
    environment = dict(os.environ)

    def run(*arguments):
        capsys.readouterr()
        code = dispatch(list(arguments))
        outcome = Outcome(code, *capsys.readouterr())
        assert "Traceback" not in outcome.out + outcome.err
        return outcome

    yield run
    os.environ.clear()
    os.environ.update(environment)
    logging.getLogger("harness").handlers.clear()


@pytest.fixture(scope="session")
def server(tmp_path_factory, empty_store):
    """The address of a real `mlflow server` on loopback."""
    folder = tmp_path_factory.mktemp("server")
    shutil.copy(empty_store, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        with serve(f"sqlite:///{folder}/mlflow.db", free_port(0)) as (base, _):
            patch.undo()
            yield base
