import os
import shutil
from pathlib import Path

import pytest
import yaml

import harness
from harness import catalog
from harness.core.registry import REGISTRY
from tests.cli.helpers import TINY, runs, store, write_plugin
from tests.support import FIXTURES


def write(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding)


def shown(cli, arguments):
    outcome = cli(*arguments.split(), "--cfg", "job")
    assert outcome.code == 0, outcome.err
    return yaml.safe_load(outcome.out)


@pytest.mark.parametrize(
    "arguments",
    [
        "target=mixture target.length=5 planner=threshold planner.tau=0.6 match_steps=true steps=3 seed=4",
        "profile target=hmm target.length=5 steps=2",
        "train target.length=4 steps=2 train.updates=3 train.width=8 train.layers=1 train.measurements=1",
    ],
    ids=["evaluate", "profile", "train"],
)
def test_a_run_repeats_from_its_folder_or_its_logged_config(cli, arguments):
    assert cli(*arguments.split(), "hydra.run.dir=first").code == 0
    first = harness.Result.load("first")
    Path("logged").mkdir()
    store().download(runs()[0].info.run_id, Path("logged"), ["config.yaml"])
    for flags in ("--config-dir first/.hydra --config-name config", "--config-path logged"):
        assert cli(*flags.split(), "hydra.run.dir=again").code == 0
        again = harness.Result.load("again")
        assert (again.command, again.metrics, again.config) == (first.command, first.metrics, first.config)


def test_a_run_repeats_from_the_copy_of_a_plugin_that_is_gone(cli):
    write_plugin(folder="mine")
    assert cli(*TINY, "steps=2", "plugins=mine", "planner=trouble", "hydra.run.dir=first").code == 0
    shutil.rmtree("mine")
    REGISTRY.forget(str(Path("mine/trouble.py").resolve()))  # As in a new process.
    del os.environ["MDM_HARNESS_PLUGINS"], catalog._loaded[Path("mine/trouble.py").resolve()]
    assert cli("--config-dir", "first", "hydra.run.dir=again").code == 0
    assert harness.Result.load("again").metrics == harness.Result.load("first").metrics


def test_the_config_that_the_first_release_logged_repeats_its_run(cli):
    stored = harness.Result.load(FIXTURES / "format_1" / "sweep" / "1")
    write("old/config.yaml", yaml.safe_dump(stored.config))
    assert cli("--config-dir", "old", "tracking.uri=null", "hydra.run.dir=again").code == 0
    assert harness.Result.load("again").per_sample["nll"] == pytest.approx(stored.per_sample["nll"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_overrides_beat_the_file_and_a_new_component_drops_the_old_options(cli, encoding):
    write("x/best.yaml", "planner: {name: threshold, tau: 0.5}\r\ntarget: hmm\r\nsteps: 3\r\n", encoding)
    best = "--config-dir x --config-name best"
    config = shown(cli, best)
    assert (config["planner"]["tau"], config["target"]["name"], config["steps"], config["seed"]) == (0.5, "hmm", 3, 0)
    config = shown(cli, f"{best} planner=margin target.length=5 steps=2")
    assert ("tau" in config["planner"], config["target"]["length"], config["steps"]) == (False, 5, 2)
    assert shown(cli, "--config-name x/best.yaml planner.tau=0.7")["planner"]["tau"] == 0.7
    assert shown(cli, "planner=threshold")["planner"]["tau"] == 0.9


def test_files_with_a_defaults_list_compose_as_in_hydra(cli):
    write("x/base.yaml", "defaults: [config, {override planner: threshold}, _self_]\nplanner: {tau: 0.4}\nseed: 2")
    write("x/mine.yaml", "defaults: [base, {override experiment: schedules}, _self_]\ntarget: {length: 9}")
    config = shown(cli, "-cd x -cn mine")
    assert (config["planner"]["tau"], config["seed"]) == (0.4, 2)
    assert (config["target"]["name"], config["target"]["length"]) == ("gaussian", 9)
    write("y/config.yaml", "defaults: [config, {planner: careful}]\nsteps: 5")
    write("y/planner/careful.yaml", "name: threshold\ntau: 0.99")
    assert shown(cli, "-cd y")["planner"] == shown(cli, "-cd y planner=careful")["planner"]
    assert (shown(cli, "-cd y")["planner"]["tau"], shown(cli, "-cd y")["steps"]) == (0.99, 5)


def test_the_users_experiment_beats_ours_beside_another_programs_config(cli):
    write("x/experiment/schedules.yaml", "# @package _global_\nsteps: 3\n")
    write("x/config.yaml", "learning_rate: 0.1")
    config = shown(cli, "--config-dir x experiment=schedules")
    assert (config["steps"], config["target"]["name"]) == (3, "markov")
    assert "learning_rate" in cli("--config-dir", "x", "--config-name", "config").err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps: [1", "not a YAML config"),
        ("- 1", "not a list"),
        ("planner: confidance", "Did you mean confidence"),
        ("planner: {name: threshold, tua: 1}", "Did you mean tau"),
        ("planner: 3", "planner must be"),
        ("stesp: 3", "Did you mean steps"),
        ("format: 2", "upgrade"),
    ],
)
def test_a_bad_file_is_named(cli, text, message):
    write("x/mine.yaml", text)
    outcome = cli("-cd", "x", "-cn", "mine")
    assert (outcome.code, message in outcome.err) == (1, True), outcome.err


def test_a_missing_file_never_means_our_defaults(cli):
    write("x/mine.yaml", "steps: 2")
    assert "Did you mean mine" in cli("-cd", "x", "-cn", "mien").err
    Path("x/figures").mkdir()
    assert all("no config.yaml" in cli(*flags.split()).err for flags in ("-cd x -cn config", "-cp x"))
