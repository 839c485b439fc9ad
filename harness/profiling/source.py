"""Getting a profile: exact, from a file, from the cache, or estimated."""

from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from harness.common.errors import HarnessError, Unavailable
from harness.common.files import digest, existing_file
from harness.common.progress import collect_notices, notify
from harness.core.distributions import TokenRule
from harness.denoisers.exact import ExactDenoiser
from harness.estimators.contract import Problem
from harness.profiling.estimate import ProfileOptions, estimate_profile
from harness.provenance import source_digest
from harness.results.profile import Profile

_SECONDS = {"auto": 20.0, "exact": 600.0}
"""How long an enumeration may take."""


def find_profile(problem: Problem, options: ProfileOptions, cache: Path | None, *, of_target: bool = False) -> Profile:
    """A method that is asked for by name runs on the problem's denoiser, unless the target's own profile is needed."""
    if options.path and not of_target:
        # It may well be of other data, so it never counts as this target's.
        return replace(Profile.load(existing_file(options.path, "profile.path")), of="file")
    method, target = options.method, problem.target
    if method in ("auto", "exact"):
        try:
            return problem.exact_profile(_SECONDS[method])
        except Unavailable as reason:
            if method == "exact":
                raise Unavailable(f"profile.method=exact is out of reach: {reason}. Use profile.method=auto.") from None
        of_target = target.provides("conditionals")
        method = "coupled" if of_target else "cross_entropy"
    if of_target:
        problem = replace(
            problem,
            sampler=replace(problem.sampler, denoiser=ExactDenoiser().bind(target), tokens=TokenRule()),
        )
    if method != "cross_entropy" and not problem.sampler.exact:
        notify(f"profile.method={method} reads the model's confidence, not its accuracy; cross_entropy predicts nll.")
    return estimate_profile(problem, method, options) if cache is None else _cached(problem, method, options, cache)


def _cached(problem: Problem, method: str, options: ProfileOptions, cache: Path) -> Profile:
    request, sampler = problem.request, problem.sampler
    settings = {name: value for name, value in options.options().items() if name not in ("tolerance", "path", "method")}
    parts = [
        problem.target.identity(),
        sampler.denoiser.identity(),
        sampler.tokens.options(),
        request.given.options(),
    ]
    key = digest([*parts, method, settings, request.seed, request.fitting, request.device, source_digest()])
    file = cache / "profiles" / f"{key}.json"
    file.parent.mkdir(parents=True, exist_ok=True)
    # The lock makes parallel jobs of a sweep wait for one estimate, where each would make its own.
    with FileLock(file.with_suffix(".lock")):
        try:
            profile = Profile.load(file)
        except (FileNotFoundError, HarnessError):
            with collect_notices() as notices:
                profile = estimate_profile(problem, method, options)
            profile.info["notices"] = notices
            profile.save(file)
    for notice in profile.info.pop("notices", []):
        notify(notice)
    return profile
