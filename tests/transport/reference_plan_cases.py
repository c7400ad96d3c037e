"""The plans in the test vectors. Each case states its verdict, and the reference has to agree."""

import reference_plans as rules

ZERO_OUT, ROW = {"allow_adjacency": "zero-out"}, {"allow_adjacency": "row"}
TRUSTING = {"random_placement": True}


def made(base, **changes):
    """`base` with these changes, and the rule's encoding unless they give another."""
    plan = base | changes
    width, step = rules.encoding(plan) or (4, 1.0)
    return plan | {"bytes_per_value": width, "step": step} | changes


def _squares(count, clients):
    """Offsets that are spread well enough, with no random generator."""
    return sorted({min(i * i % clients, -i * i % clients) for i in range(1, count + 1)})


RING = made(
    {},
    **{"clients": 5, "min_responders": 4, "max_colluders": 0, "dim": 6, "rounds": 2},
    **{"random_placement": False, "epsilon": 8.0, "delta": 1e-5, "clip": 1.0},
    **{"own_variance": 2.0, "pair_variance": 1.5, "offsets": [2]},
)
COMPLETE = made(RING, offsets=[], max_colluders=1)
ROWS = made(COMPLETE, adjacency="row", rows=1000, max_rows=10**6, expected_dropout_rate=0.002)
SAMPLED = made(ROWS, epsilon=1.1, rounds=20, sample_rate=0.1, noise_multiplier=2.0, max_rows=1664)
WIDE = made(COMPLETE, clip=3.0, own_variance=18.0, pair_variance=13.5)
WIDE_SAMPLED = made(SAMPLED, clip=3.0, own_variance=18.0, pair_variance=13.5)
SPARSE = made(
    RING,
    **{"clients": 1009, "min_responders": 900, "max_colluders": 10, "epsilon": 2.0, "rounds": 1},
    **{"own_variance": 1.0, "pair_variance": 0.5, "offsets": _squares(40, 1009)},
)
PLACED = made(SPARSE, max_colluders=80, random_placement=True)


def _near_s2(excess):
    """A plan with own noise only, this far above the exact calibration."""
    exact = rules.required(COMPLETE)["required_variance"] / rules.MARGIN
    return made(COMPLETE, own_variance=round(exact * (1 + excess), 11), pair_variance=0.0)


def _plans():
    quiet, step = made(COMPLETE, own_variance=0.5, pair_variance=0.25), COMPLETE["step"]
    yield "the complete graph", None, COMPLETE, {}
    yield "a ring", None, RING, {}
    yield "a larger clip", None, WIDE, {}
    yield "a larger clip with the same noise", "noise", made(COMPLETE, clip=3.0), {}
    yield "just above s²", None, _near_s2(6e-10), {}
    yield "inside the margin of s²", "noise", _near_s2(2e-10), {}
    yield "one more colluder", "noise", made(COMPLETE, max_colluders=3), {}
    yield "more rounds", "noise", made(COMPLETE, rounds=8), {}
    yield "few of many rounds", None, made(COMPLETE, rounds=8, max_participations=2), {}
    yield "zero-out", None, made(quiet, adjacency="zero-out"), ZERO_OUT
    yield "zero-out with no opt-in", "adjacency", made(quiet, adjacency="zero-out"), {}
    yield "zero-out's noise, called replacement", "noise", quiet, {}
    yield "a sparse graph", None, SPARSE, {}
    yield "a sparse graph with little pair noise", "noise", made(SPARSE, pair_variance=0.1), {}
    yield "a badly connected graph", "noise", made(SPARSE, offsets=[*range(1, 41)]), {}
    yield "enough colluders to surround a client", "noise", made(SPARSE, max_colluders=80), {}
    yield "a random placement", None, PLACED, TRUSTING
    long = made(PLACED, rounds=1000, own_variance=1000.0, pair_variance=500.0)
    yield "a random placement over many rounds", None, long, TRUSTING
    yield "a random placement with no opt-in", "placement", PLACED, {}
    yield "a random placement that is not needed", None, made(SPARSE, random_placement=True), {}
    yield "too many for a random placement", "noise", made(PLACED, max_colluders=400), TRUSTING
    yield "rows", None, ROWS, ROW
    yield "rows with the wrong opt-in", "adjacency", ROWS, ZERO_OUT
    yield "rows in 8 bytes", None, made(ROWS, max_rows=10**10), ROW
    yield "sampled rows", None, SAMPLED, ROW
    yield "sampled rows with a larger clip", None, WIDE_SAMPLED, ROW
    yield "sampled rows that claim too much", "noise", made(SAMPLED, epsilon=1.0), ROW
    yield "less noise than the multiplier", "noise", made(SAMPLED, noise_multiplier=3.0), ROW
    yield "a coarser step", None, made(COMPLETE, step=2 * step), {}
    yield "a step within the tolerance", None, made(COMPLETE, step=step * (1 - 5e-10)), {}
    yield "a step beyond the tolerance", "encoding", made(COMPLETE, step=step * (1 - 2e-9)), {}
    yield "the step of 2 bytes", "encoding", made(COMPLETE, bytes_per_value=2, step=step / 258), {}
    yield "8 bytes without rows", "encoding", made(COMPLETE, bytes_per_value=8), {}
    yield "too large an ε", "limits", made(COMPLETE, epsilon=8.5), {}
    yield "too few colluders", "limits", COMPLETE, {"min_colluders": 2}
    for name, changes in {
        "c is not below t": {"max_colluders": 4},
        "no own noise": {"own_variance": 0.0},
        "negative pair noise": {"pair_variance": -1.0},
        "pair noise beyond float32": {"pair_variance": 3e8},
        "3 bytes": {"bytes_per_value": 3},
        "a repeated offset": {"offsets": [1, 1]},
        "an offset of n/2": {"clients": 6, "offsets": [3]},
        "an unknown adjacency": {"adjacency": "none"},
        "sampling without rows": {"sample_rate": 0.5, "noise_multiplier": 1.0},
        "sampling without a multiplier": {"adjacency": "row", "sample_rate": 0.5},
        "a random placement with P below T": {"random_placement": True, "max_participations": 1},
    }.items():
        yield name, "malformed", COMPLETE | changes, {}


def _assigned_plans():
    loud = made(SPARSE, own_variance=20.0)  # private on any graph
    yield "a smaller cohort", None, COMPLETE, made(COMPLETE, clients=4, min_responders=3)
    yield (
        "a smaller cohort with too little noise",
        "noise",
        COMPLETE,
        made(COMPLETE, clients=2, min_responders=2),
    )
    yield "fewer colluders", "changed", COMPLETE, made(COMPLETE, max_colluders=0)
    yield "another adjacency", "changed", COMPLETE, made(COMPLETE, adjacency="zero-out")
    yield "the complete graph for a sparse one", None, SPARSE, made(SPARSE, offsets=[])
    yield "a stronger graph", None, SPARSE, made(SPARSE, offsets=_squares(60, 1009))
    yield "a lower degree", "graph", loud, made(loud, offsets=_squares(30, 1009))
    yield "a smaller gap", "graph", loud, (band := made(loud, offsets=[*range(1, 41)]))
    yield "a lower degree with a larger gap", "graph", band, made(loud, offsets=_squares(30, 1009))
    yield "the same offsets with a smaller gap", "graph", band, made(band, clients=2003)
    yield "a sparse graph for the complete one", "graph", made(RING, offsets=[]), RING


def plans():
    for name, reason, plan, limits in _plans():
        found, numbers = rules.verify(plan, limits)
        assert found == reason, (name, found, numbers)
        yield {"name": name, "reason": reason, "plan": plan, "limits": limits}, numbers


def assigned_plans():
    for name, reason, announced, plan in _assigned_plans():
        assert (found := rules.verify_assigned(plan, announced, {})) == reason, (name, found)
        case = {"name": name, "reason": reason, "announced": announced, "plan": plan}
        yield case, {"announced_gap": rules.gap(announced), "gap": rules.gap(plan)}
