import pytest

import harness

SMALL = {"name": "markov", "length": 8}
LONG = {"name": "markov", "length": 32, "vocab_size": 4}


@pytest.fixture(scope="session")
def real():
    """Real results of each kind."""
    tempered = {"name": "tempered", "temperature": 1.5}
    sampled = {"target": LONG, "samples": 40, "estimator": {"name": "auto", "replays": 2}}
    evaluations = {
        "random": {"target": SMALL},
        "confidence": {"target": SMALL, "planner": "confidence"},
        "blocks": {"target": SMALL, "planner": {"name": "random", "block_length": 4}},
        "outside": {"target": SMALL, "planner": "sampled_confidence"},
        "matched": {"target": SMALL, "planner": "threshold", "match_steps": True},
        "unmatched": {"target": SMALL, "planner": "threshold"},
        "infinite": {"target": SMALL, "tokens": {"top_k": 1}},
        "orders": {"target": SMALL, "planner": "fixed_order", "estimator": {"name": "orders", "orders": 8}},
        "long random": sampled,
        "long confidence": sampled | {"planner": "confidence"},
        "long halton": sampled | {"planner": "halton"},
        "long outside": sampled | {"planner": "sampled_confidence"},
        "long floor": sampled | {"planner": "remdm"},
        "one sample": sampled | {"planner": "entropy", "samples": 1},
        "gaussian": {"target": {"name": "gaussian", "length": 16}, "samples": 20},
    }
    return {name: harness.evaluate(steps=4, **config) for name, config in evaluations.items()} | {
        "profile": harness.profile(LONG, steps=4),
        "proxy": harness.profile(LONG, steps=4, samples=4, denoiser=tempered, profile={"method": "cross_entropy"}),
    }
