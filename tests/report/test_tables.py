import math
import re

from harness.compare.criterion import Criterion
from harness.compare.ranking import rank
from harness.report.tables.data_rows import curves, frame
from harness.report.tables.leaderboard import leaderboards
from harness.results.record import RunRecord
from tests.report.made import bound, made, scored


def test_the_leaderboard_ranks_each_target_on_its_own():
    runs = [made("a", kl=1, regret=0.5), made("b", kl=2), made("a", kl=20, target="u"), made("b", kl=10, target="u")]
    runs += [made("own pace", kl=0.1, calls=4, paced=False), made("own pace", kl=1, calls=9, paced=False, target="u")]
    runs[0].result.details["regret_steps"] = 2
    (ranks,), (values,), (regrets,) = (leaderboards(rank(runs), what) for what in ("Rank", "Value", "Regret"))
    assert ranks.rows == [["own pace", "1", "(9 calls)"], ["b", "3", "1"], ["a", "2", "2"]]
    assert values.rows[1] == ["b", "2 (3)", "10 (1)"] and regrets.rows[2] == ["a", "0.5000 (2)", "-"]


def test_curves_keep_bounds_apart_and_stand_at_the_real_cost():
    runs = [
        made("a", steps=8, kl=0.5),
        made("a", steps=2, kl=2.0),
        made("a", steps=1, kl=math.inf),
        made("a", steps=4, kl=bound(1.0)),
        made("b", calls=9, rounds=4, kl=0.1),
        scored("c", accuracy=[1, 0, 1, 1]),
    ]
    assert {key: points for key, points in curves(runs).items() if not key.startswith("calls")} == {
        "kl/a": [(2, 2.0), (8, 0.5)],
        "kl_upper_bound/a": [(4, 1.0)],
        "error/a": [(2, 2.0), (4, 1.0), (8, 0.5)],
        "kl/b": [(9, 0.1)],
        "error/b": [(9, 0.1)],
        "accuracy/c": [(4, 0.75)],
    }
    assert curves(runs, Criterion(cost="rounds"))["kl/b"] == [(4, 0.1)]


def test_curve_keys_are_unique_and_suit_mlflow():
    names = ["a(x=1)", "a[x=1]", "A(x=1)", "..", "中", "/", "x" * 300, "x" * 301]
    found = curves([made(name, target=target, parallel_cost=1.0) for name in names for target in names])
    assert len({key.lower() for key in found}) == len(names) ** 2
    for key in found:
        assert re.fullmatch(r"[\w. -]+(/[\w. -]+){2}", key, re.ASCII) and len(key) <= 200
        assert not any(part.startswith(".") for part in key.split("/"))


def test_the_frame_has_a_row_for_each_run(real):
    table = frame([RunRecord("ok", real["long random"]), RunRecord("bad", None, "FAILED", "why")])
    row, result = table.iloc[0], real["long random"]
    assert (row["kl"], row["kl_stderr"], row["kl_kind"]) == (result["kl"].value, result["kl"].stderr, "upper_bound")
    assert (row["config.target.length"], row["planner"], row["bound.random_order_holds"]) == (32, "random", True)
    assert list(table["cause"]) == ["", "why"] and table["kl"].dtype == float
    assert list(frame([]).columns) == ["name", "run_id", "status", "cause"]
