from pathlib import Path

import pytest

import harness
from harness.sweeps.overrides import clean, parse
from tests.cli.helpers import TINY, results, runs
from tests.support import ROOT


def test_interpolation_sees_the_users_choices(cli):
    named = ("target=mixture", *TINY, "tracking.experiment=${target.name}-${hydra:runtime.choices.planner}")
    assert cli(*named).code == 0
    assert cli("-m", *named, "steps=1,2", "hydra.sweep.dir=by/${target.name}").code == 0
    assert len(runs(experiment="mixture-random")) == 3
    assert [folder.name for folder in Path("by").iterdir()] == ["mixture"]
    assert "uses a swept key" in cli("-m", "steps=1,2", "tracking.experiment=k${steps}").err


def test_jobs_in_folders_of_their_own_are_all_reported(cli):
    outcome = cli("-m", "target=hmm,mixture", *TINY, "steps=2", "hydra.sweep.dir=by/${target.name}")
    assert outcome.code == 0
    assert sorted(file.parts[1] for file in Path("by").glob("*/*/result.json")) == ["hmm", "mixture"]
    assert "mixture" in Path("by/hmm/report/runs.csv").read_text()
    assert not list(Path().rglob(".jobs-*"))


def test_no_job_vanishes_in_a_shared_folder(cli):
    outcome = cli("-m", *TINY, "steps=2", "target.stay=7,0.8,0.6", "hydra.sweep.subdir=${planner.name}")
    assert (outcome.code, "1 of 3 jobs failed" in outcome.err) == (1, True)
    assert [result["config"]["target"]["stay"] for result in results()] == [0.8, 0.6]
    assert list(harness.load_runs("latest")["status"]) == ["FAILED", "FINISHED", "FINISHED"]


def test_folders_that_differ_are_as_the_user_named_them(cli):
    assert cli("-m", *TINY, "steps=1,2", "hydra.sweep.dir=out", "hydra.sweep.subdir=k${steps}").code == 0
    assert sorted(file.parent.name for file in Path("out").glob("*/result.json")) == ["k1", "k2"]


def test_a_repeated_value_runs_twice_under_one_parent(cli):
    assert cli("-m", "steps=2,2,3", *TINY).code == 0
    assert (len(results()), len(runs()), len(runs("sweep"))) == (3, 3, 1)


def test_an_option_of_the_swept_components_need_not_fit_the_default_one(cli):
    assert cli("-m", "planner=threshold,klass", "planner.tau=0.7", *TINY).code == 0
    assert [result["config"]["planner"]["tau"] for result in results()] == [0.7, 0.7]
    assert "planner.tau" in cli("-m", "planner=threshold,margin", "planner.tau=0.7").err
    assert len(runs("sweep")) == 1


def test_relative_paths_start_where_the_command_was_given(cli):
    for name, text in (("é1.fasta", ">a\nAC\n>b\nCA\n"), ("é2.fasta", ">a\nACA\n>b\nCAC\n")):
        Path(name).write_text(text)
    outcome = cli("-m", "hydra.job.chdir=true", "target=empirical", "target.data=é1.fasta,é2.fasta", "steps=1")
    assert outcome.code == 0, outcome.err
    assert [result["sizes"] for result in results()] == [[2], [3]]


@pytest.mark.parametrize(
    ("typed", "sweep", "values"),
    [
        ("é1,b (2, or 3).txt", False, "é1,b (2, or 3).txt"),
        ("é1,b (2,3).txt,'c,d'", True, ["é1", "b (2,3).txt", "c,d"]),
        ("Say é, then stop", True, "Say é, then stop"),
        ("on,disk é", True, "on,disk é"),
        ("[é,b]", False, ["é", "b"]),
    ],
)
def test_commas_part_values_that_hydra_cannot_read(typed, sweep, values):
    Path("on,disk é").touch()
    (override,) = parse(clean([f"key={typed}"], sweep))
    found = list(override.sweep_iterator()) if override.is_sweep_override() else override.value()
    assert ([getattr(each, "text", each) for each in found] if isinstance(found, list) else found) == values


def test_hydras_internals_are_used_in_one_file():
    users = [file.name for file in (ROOT / "harness").rglob("*.py") if "hydra._internal" in file.read_text()]
    assert users == ["hydra_internals.py"]
