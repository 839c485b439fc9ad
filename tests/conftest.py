import os

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["HF_HUB_OFFLINE"] = "1"
for variable in ("MLFLOW_TRACKING_URI", "MDM_HARNESS_PLUGINS"):
    os.environ.pop(variable, None)
# The tests run side by side, and already fill the cores.
os.environ["OMP_NUM_THREADS"] = "1"

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.cli.fixtures", "tests.report.fixtures"]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
