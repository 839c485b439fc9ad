import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import harness
from harness.sweeps.overrides import clean, parse
from tests.cli.helpers import TINY, artifacts, results, runs, start, store
from tests.support import REFERENCE, ROOT


def test_an_evaluation_reaches_the_terminal_the_file_and_mlflow(cli):
    case = REFERENCE["markov"]
    outcome = cli(*case["overrides"].split())
    (result,), (run,) = results(), runs()
    assert (outcome.code, run.info.status, result["format"], result["sizes"]) == (0, "FINISHED", 1, [2, 2, 2, 2])
    assert "0.1035" in outcome.out
    for name in ("kl", "e_fact", "tv", "steps"):
        assert result["metrics"][name] == {
            "value": pytest.approx(case[name], abs=1e-8),
            "stderr": 0.0,
            "kind": "exact",
            "note": "",
        }
    for name, quantity in result["metrics"].items():
        assert (run.data.metrics[name], run.data.tags[f"kind.{name}"]) == (quantity["value"], quantity["kind"])
    assert {key: result["bounds"]["random_order"][key] for key in ("applies", "holds")} == {
        "applies": True,
        "holds": True,
    }
    assert {key: run.data.params[key] for key in ("planner", "target.length", "steps")} == {
        "planner": "random",
        "target.length": "8",
        "steps": "4",
    }
    curve = store().client.get_metric_history(run.info.run_id, "by_step/e_fact")
    assert (len(curve), sum(point.value for point in curve)) == (4, pytest.approx(case["e_fact"]))
    assert run.data.tags["version.torch"] == result["versions"]["torch"]
    assert {"result.json", "config.yaml", "samples.txt", "figures"} <= artifacts(run)
    assert yaml.safe_load(next(Path().glob("outputs/*/*/config.yaml")).read_text())["steps"] == 4


def test_infinity_is_never_logged_as_a_number(cli):
    outcome = cli(*TINY, "tokens.top_k=1", "steps=2")
    (run,) = runs()
    assert results()[0]["metrics"]["kl"]["value"] == "inf"
    assert "inf" in outcome.out
    assert ("kl" in run.data.metrics, run.data.metrics["kl_is_infinite"]) == (False, 1)
    assert max(run.data.metrics.values()) < 1e3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("planner=confidance", "Did you mean confidence"),
        ("-m planner=random,marign", "Did you mean margin"),
        ("-m steps=1,2 target.lenght=4", "Did you mean length"),
        ("target.lenght=4", "Did you mean length"),
        ("+target.lenght=4", "Did you mean length"),
        ("denoiser.temperature=2", "option of denoiser=tempered"),
        ("length=4", "Did you mean target.length"),
        ("stesp=4", "Did you mean steps"),
        ("tracking.url=x", "Did you mean uri"),
        ("steps=0", "at least 1"),
        ("-m steps=range(4,2)", "gives no values"),
        ("-m planner=glob(zz*)", "gives no values"),
        ("target.length=1e9", "at most 1000000"),
        ("target.transition=[[0.5,0.5],[0.1,0.9]] target.stay=0.3", "target.stay has no effect"),
        ("schedule=optimal profile.tolerance=0.1", "schedule.tolerance"),
        ("train.path=model", "denoiser.path"),
        ("steps=four", "steps must be int"),
        ("steps=4,8", "Add -m"),
        ("steps 4", "Unknown command"),
        ("profile steps 4", "Write key=value"),
        ("command=porfile", "Did you mean profile"),
        ("porfile", "Did you mean profile"),
        ("experiment=leaderbord", "Did you mean leaderboard"),
        ("schedule=explicit", "schedule.sizes must be set"),
        ("schedule=explicit schedule.sizes=[1,2", "must be list[int]"),
        ("schedule=explicit schedule.sizes=[1,2]", "sum to 3"),
        ("target=table target.path=absent.npy", "absent.npy does not exist"),
        ("target=table target.path=negative.npy", "is negative"),
        ("target.transition=[[0.5,0.6],[0.5,0.5]]", "row 0 sums to 1.1"),
        ("estimator=exact target.length=256", "estimator=monte_carlo"),
        ("target=gaussian planner=confidence estimator=exact", "continuous"),
        ("tracking.uri=./mlruns", "sqlite:///"),
        ("-m tracking.experiment=a,b", "one value for the whole sweep"),
        ("seed=${nothing}", "nothing"),
        ("plugins=absent", "does not exist"),
        ("cost=euros", "cost must be one of"),
        ("-m steps=1,2 rank_by=most:kl", "max:NAME"),
        ("report", "no experiment"),
        ("report tracking.uri=sqlite:///absent.db", "There is no store"),
        ("report formats=docx", "Unknown format"),
        ("ui prot=1", "Did you mean port"),
        ("upload .", "holds no results"),
        ("list planer", "Did you mean planner"),
    ],
)
def test_bad_input_gets_a_few_lines_and_leaves_no_run(cli, arguments, message):
    np.save("negative.npy", [[1, -1], [1, 1]])
    outcome = cli(*arguments.split())
    assert outcome.code == 1
    assert message in outcome.err
    assert len(outcome.err.splitlines()) <= 3
    assert not results()
    assert store(experiment="unused").client.get_experiment_by_name("mdm-harness") is None


@pytest.mark.parametrize("value", ["Heavy Sequence (if bispec)", "données/é.txt", "it's", "C:\\data (1)\\"])
def test_values_need_no_second_layer_of_quotes(value):
    assert parse(clean([f"target.column={value}"]))[0].value() == value


def test_list_shows_components_with_their_options(cli):
    everything = cli("list").out
    assert all(
        word in everything
        for word in ("reed_solomon", "antiberty", "tau=0.9", "temperature=2.0", "leaderboard", "monte_carlo")
    )
    assert "the confidence needed" in cli("list", "threshold").out
    assert "resume=false" in cli("list", "keys").out


def test_sample_writes_sequences_and_their_order(cli):
    assert cli("sample", "samples=5", "target.length=6", "steps=3", "planner=left_to_right").code == 0
    written = [json.loads(line) for line in next(Path().glob("outputs/*/*/samples.jsonl")).read_text().splitlines()]
    assert written == harness.sample({"name": "markov", "length": 6}, samples=5, steps=3, planner="left_to_right")
    assert written[0]["order"] == [0, 0, 1, 1, 2, 2]


def test_a_profile_hands_its_schedule_to_an_evaluation(cli):
    case = REFERENCE["profiles"][0]
    overrides = case["overrides"].split()
    assert cli("profile", *overrides, "hydra.run.dir=fitted").code == 0
    profile = harness.Result.load("fitted")
    assert (len(profile.profile), profile["e_fact"].value) == (256, pytest.approx(case["e_fact_optimal"]))
    assert list(Path("fitted/figures").glob("*.png"))
    assert cli(*overrides, "schedule=file", "schedule.path=fitted/schedule.json", "estimator=profile").code == 0
    assert results()[0]["metrics"]["e_fact"]["value"] == pytest.approx(case["e_fact_optimal"])


def test_train_logs_its_curve_and_evaluates_its_checkpoint(cli):
    assert (
        cli(
            "train", *TINY, "steps=2", "train.updates=30", "train.width=8", "train.layers=1", "train.measurements=2"
        ).code
        == 0
    )
    (run,) = runs()
    curve = store().client.get_metric_history(run.info.run_id, "train/e_learn")
    assert [point.step for point in curve] == [0, 15, 30]
    assert curve[0].value > curve[-1].value
    assert (run.data.params["denoiser"], run.data.tags["kind.e_learn"]) == ("checkpoint", "exact")
    assert "model.safetensors" in artifacts(run)


@pytest.mark.parametrize("wrong", [False, True])
def test_reproduce_prints_logs_and_fails_on_a_failure(cli, monkeypatch, wrong):
    from harness.reproduce import suite
    from harness.reproduce.claims import Check

    check = Check("lemma_0", "Lemma 0", "one is one", "=", 1.0, 1.0 + wrong, 1e-9, 0.0, "counting")
    monkeypatch.setattr(suite, "run_checks", lambda seed: suite.Reproduction([check], {"figure.png": b"png"}))
    outcome = cli("reproduce")
    (run,) = runs("reproduce")
    assert (outcome.code, run.info.status, "FAILS" in outcome.out) == (
        int(wrong),
        "FAILED" if wrong else "FINISHED",
        wrong,
    )
    assert (run.data.metrics["lemma_0/measured"], artifacts(run)) == (
        1 + wrong,
        {"reproduce.json", "figures", "config.yaml"},
    )


SMALLER = {
    "error_against_steps": "steps=2,4 samples=32",
    "length_independence": "target.length=20,40 planner=random samples=32",
    "schedules": "steps=16",
    "worst_case": "steps=8 samples=32",
    "leaderboard": "target=parity target.length=4",
    "leaderboard_long": "target=markov target.length=4 steps=2 samples=8 planner=random,threshold",
    "leaderboard_antiberty": "target.data=heavy.txt given.prefix=116 steps=2 planner=halton,threshold",
    "neural": "train.updates=2 train.measurements=1 target.length=4 steps=2",
    "real_model": "target.data=chain.txt steps=2 planner=random,halton examples=0",
    "sudoku": "train.updates=2 train.measurements=1 train.width=8 samples=4 steps=2 planner=random,confidence",
    "cdr_h3": "target.data=heavy.txt steps=1,2 planner=confidence examples=0",
}
HEAVY_CHAIN = (
    "EVQLVESGGGLVQPGGSLRLSCAASGFNIKDTYIHWVRQAPGKGLEWVARIYPTNGYTRYADSVKGRFTISADTSKNTAYLQMNSLRAEDTAVYYC"
    "SRWGGDGFYAMDYWGQGTLVTVSS"
)


@pytest.mark.parametrize("file", sorted((ROOT / "conf" / "experiment").glob("*.yaml")), ids=lambda file: file.stem)
def test_ready_experiments_run(cli, file):
    """Those of published checkpoints, which need a download, are only composed."""
    if file.stem not in SMALLER:
        outcome = cli(f"experiment={file.stem}", "--cfg", "job")
        assert (outcome.code, "model" in yaml.safe_load(outcome.out)["target"]) == (0, True)
        return
    Path("chain.txt").write_text("QVQLVQSG\nEVQLLESG\n")
    Path("heavy.txt").write_text(HEAVY_CHAIN)
    outcome = cli(f"experiment={file.stem}", *SMALLER[file.stem].split())
    assert outcome.code == 0, outcome.err
    assert len(results()) == len(runs()) >= 2
    assert "report.html" in artifacts(runs("sweep")[0])


def test_the_tutorial_runs_and_prints_as_written(cli):
    blocks, printed = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL), []
    for language, text in blocks:
        if language == "bash":
            outcome = cli(*text.split()[1:])
            assert outcome.code == 0, outcome.err
            printed = [line.split() for line in outcome.out.splitlines()]
        else:
            assert [line for line in text.splitlines() if line.split() not in printed] == []
    assert all(Path("report", name).is_file() for name in ("figures/calls-kl.pdf", "ranking.tex"))


def test_a_reader_that_leaves_early_costs_no_run(cli):
    process = start(*TINY)
    process.stdout.close()
    assert (process.wait(240), [run.info.status for run in runs()]) == (0, ["FINISHED"])


def test_verbose_adds_why_a_metric_is_missing(cli):
    arguments = ("target.length=64", "samples=16", "examples=0")
    brief, whole = cli(*arguments).out, " ".join(cli(*arguments, "verbose=true").out.split())
    reason = results()[0]["unavailable"]["tv"]
    assert (reason in " ".join(brief.split()), reason in whole) == (False, True)


def test_an_evaluation_from_python_imports_neither_mlflow_nor_transformers_and_writes_nothing():
    program = (
        "import sys, harness; assert 'torch' not in sys.modules; harness.evaluate(samples=20); "
        "print({'mlflow', 'transformers', 'hydra', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "set()\n"
    )
    assert not list(Path().iterdir())


def test_the_public_api_is_whole():
    assert all(getattr(harness, name) is not None for name in harness.__all__)
    assert set(harness.__all__) == {name for names in harness._HOMES.values() for name in names}
