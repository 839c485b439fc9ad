import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.helpers import write_plugin


@pytest.fixture
def complete(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def answers(line):
        monkeypatch.setenv("COMP_LINE", f"mdm-harness {line}")
        return cli("-sc", "query=bash").out.split()

    return answers


def test_commands_keys_values_and_files_are_completed(complete):
    Path("chains.fasta").touch()
    assert {line: complete(line) for line in EXPECTED} == EXPECTED
    write_plugin()
    assert complete("planner=trouble planner.mo") == ["planner.mode="]


EXPECTED = {
    "uplo": ["upload"],
    "profile target=gaus": ["target=gaussian"],
    "-m planner=random,halt": ["planner=random,halton"],
    "planner=threshold planner.ta": ["planner.tau="],
    "planner.ta": [],
    "target.sta": ["target.stay="],
    "verbose=": ["verbose=false", "verbose=true"],
    "experiment=worst": ["experiment=worst_case"],
    "target=empirical target.data=cha": ["target.data=chains.fasta"],
    "report sw": ["sweep="],
    "list thresh": ["threshold"],
}


def test_bash_completes_from_the_cache_without_torch(complete):
    complete("")
    script = (
        'eval "$(mdm-harness -sc install=bash)"; export PYTHONPROFILEIMPORTTIME=1; '
        'COMP_LINE="mdm-harness planner=halt"; COMP_POINT=${#COMP_LINE}; COMP_CWORD=1; '
        'hydra_bash_completion; echo "${COMPREPLY[@]}"'
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(["bash", "-c", script], env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert (done.stdout, "harness.cli" in done.stderr, "torch" in done.stderr) == ("planner=halton\n", True, False)
