"""The search for the fewest calls that keep the objective within a tolerance."""

from contextlib import suppress

from harness.common.progress import notify
from harness.core.planner import Planner
from harness.tuning.candidates import Candidate
from harness.tuning.judge import Judge, Standing, Unfit
from harness.tuning.ledger import Spent
from harness.tuning.search import Search


def fewest_calls(
    judge: Judge, current: Candidate, planners: list[Planner], start: int, tolerance: float
) -> tuple[Search, list[Standing]]:
    """Search at `start` calls, and bisect on the calls of the best. Then search just below, for as long as it pays."""
    ledger = judge.ledger

    def search_at(calls: int) -> tuple[Search, list[Standing]]:
        with ledger.allowing(0.5 * ledger.left):
            search = Search(judge, current, planners, calls)
            return search, search.run()

    def meets(candidate: Candidate, calls: int) -> Standing | None:
        """Sequences are added until the answer is clear. An unclear one is no."""
        with ledger.allowing(ledger.left / 5), suppress(Unfit, Spent):
            search, rounds = Search(judge, current, planners, calls), 1
            moved = search.at_calls(candidate)
            while judge.size(rounds - 1):
                standing = search.racing.standing(moved, rounds, margin=1.0)
                if _within(standing, tolerance):
                    return standing
                if standing.exact or standing.loss.interval()[0] > standing.sign * tolerance:
                    break
                moved, rounds = standing.candidate, rounds + 1
        return None

    search, finalists = search_at(start)
    most = int(judge.problem.pool.lengths.max()) * judge.problem.sampler.denoiser.calls_per_prediction()
    best, failed, enough, calls = None, 0, most + 1, start
    while True:
        if _within(finalists[0], tolerance):
            best, enough = (search, finalists), calls
        elif best is None:
            failed = calls
        else:
            return best
        # A planner that takes sizes can be set to any number of calls.
        leader = next((each for each in (*finalists, *search.entered) if each.candidate.sized), finalists[0]).candidate
        while enough - failed > 1:
            calls = min(2 * failed, most) if best is None else (failed + enough) // 2
            if standing := meets(leader, calls):
                best, enough = (search, [standing]), calls
            else:
                failed = calls
        if best is None:
            notify(f"No sampler was clearly within tune.tolerance={tolerance:g}. This is the best at {start} calls.")
            return search, finalists
        calls, failed = enough - 1, 0
        if calls < 1 or calls == start or ledger.left < 200 * calls:
            return best
        search, finalists = search_at(calls)


def _within(standing: Standing, tolerance: float) -> bool:
    enough = standing.exact or len(standing.losses) >= 16
    return enough and standing.loss.interval()[1] <= standing.sign * tolerance + 1e-12
