"""Verifying a plan as docs/protocol.md says, without cordp or NumPy."""

import math
from itertools import pairwise

from reference_masking import largest_level
from reference_sampling import boundary, normal_cdf, sampled_epsilon

MARGIN = 1 + 4e-10
LIMITS = {
    "max_epsilon": 8.0,
    "max_delta": 1e-5,
    "max_dim": 10**8,
    "max_degree": 10**5,
    "min_colluders": 0,
    "random_placement": False,
    "allow_adjacency": None,
}
MAY_CHANGE = {
    *("clients", "min_responders", "own_variance", "pair_variance", "offsets"),
    *("bytes_per_value", "step", "expected_dropout_rate"),
}
DEFAULTS = {"adjacency": "replace", "sample_rate": 1.0}


def verify(plan, limits):
    """The reason to refuse the plan, or None; and the numbers worked out on the way."""
    plan, limits = DEFAULTS | plan, LIMITS | limits
    if not (_is_in_range(plan) and _is_consistent(plan)):
        return "malformed", {}
    if plan["adjacency"] not in ("replace", limits["allow_adjacency"]):
        return "adjacency", {}
    if not _is_within(plan, limits):
        return "limits", {}
    numbers = required(plan) | effective(plan, plan["max_colluders"])
    if numbers["effective_variance"] < numbers["required_variance"] and plan["random_placement"]:
        if not limits["random_placement"]:
            return "placement", numbers
        numbers |= effective(plan, _placed_colluders(plan))
    if numbers["effective_variance"] < numbers["required_variance"]:
        return "noise", numbers
    if plan["sample_rate"] < 1 and not _is_sampling_private(plan, numbers):
        return "noise", numbers
    if "trustees" in plan:
        numbers["finest_step"] = finest = _finest_step(plan)
        return "encoding" if plan["step"] < finest * (1 - 1e-9) else None, numbers
    if (rule := encoding(plan)) is None:
        return "encoding", numbers
    numbers |= {"rule_bytes": rule[0], "rule_step": rule[1]}
    is_too_wide = plan["bytes_per_value"] == 8 and plan["adjacency"] != "row"
    return "encoding" if is_too_wide or plan["step"] < rule[1] * (1 - 1e-9) else None, numbers


def verify_assigned(plan, announced, limits):
    """The reason to refuse an assignment's plan, or None."""
    new, old = DEFAULTS | plan, DEFAULTS | announced
    if any(new.get(name) != old.get(name) for name in {*new, *old} - MAY_CHANGE):
        return "changed"
    if reason := verify(plan, limits)[0]:
        return reason
    is_as_strong = degree(plan) >= degree(announced) and gap(plan) >= gap(announced)
    return None if is_as_strong or not plan["offsets"] else "graph"


def degree(plan):
    return plan.get("trustees") or 2 * len(plan["offsets"]) or plan["clients"] - 1


def gap(plan):
    return degree(plan) - second_eigenvalue(plan)


def second_eigenvalue(plan):
    n, offsets = plan["clients"], plan["offsets"]
    if not offsets:
        return -1.0
    sums = (
        sum(2 * math.cos(math.tau * (i * o % n) / n) for o in offsets) for i in range(1, n // 2 + 1)
    )
    return max(sums) + 1e-10 * degree(plan)


def required(plan):
    plan = DEFAULTS | plan
    sensitivity = plan["clip"] * (2 if plan["adjacency"] == "replace" else 1)
    if plan["sample_rate"] < 1:
        variance = (plan["noise_multiplier"] * plan["clip"]) ** 2
    else:
        variance = _charged_rounds(plan) * (sensitivity / _largest_x(plan)) ** 2
    return {"sensitivity": sensitivity, "beta": _beta(plan), "required_variance": variance * MARGIN}


def effective(plan, colluding_neighbours):
    a, b, k = plan["own_variance"], plan["pair_variance"], degree(plan)
    if "trustees" in plan:
        w = plan["trustee_variance"]
        return {"effective_variance": a + (k - plan["max_colluders"]) * b * w / (b + w)}
    m = plan["clients"] - plan["max_colluders"]
    if not plan["offsets"]:
        return {"effective_variance": a * (a + m * b) / (a + b)}
    mu, h_min = second_eigenvalue(plan), k - colluding_neighbours
    variance = a
    if h_min >= 1 and h_min > mu:
        variance = 1 / max(_bound(a, b, m, h, h_min - mu) for h in range(h_min, min(k, m - 1) + 1))
    return {"mu": mu, "h_min": h_min, "effective_variance": variance}


def encoding(plan):
    """The rule's bytes and step, or None if there are none."""
    sigma = math.sqrt(plan["own_variance"] + degree(plan) * plan["pair_variance"])
    span = plan["clip"] * plan.get("max_rows", 1) + 8 * sigma
    for width in (1, 2, 4):
        if (step := span / largest_level(width)) ** 2 / 12 <= plan["own_variance"] / 100:
            return width, step
    return (8, span / largest_level(8)) if plan.get("adjacency") == "row" else None


def _finest_step(plan):
    a, b, w = (plan[f"{name}_variance"] for name in ("own", "pair", "trustee"))
    upload = plan["clip"] * plan.get("max_rows", 1) + 8 * math.sqrt(a + plan["trustees"] * b)
    return max(upload, 8 * math.sqrt(w + plan["clients"] * b)) / 2**40


def _bound(a, b, m, h, g):
    w = 1 - 1 / m
    mean = h / w
    var = mean * (m - 1 - h) / (m - 1)
    distance = max(mean - g, 1e-9)
    p = var / (var + distance**2) if var else 1
    return 1 / (m * a) + w * (p / (a + b * g) + (1 - p) / (a + b * (mean + var / distance)))


def _placed_colluders(plan):
    n, c, k = plan["clients"], plan["max_colluders"], degree(plan)
    ways = [math.comb(c, x) * math.comb(n - 1 - c, k - x) for x in range(k + 1)]
    allowed = math.exp(-1e-6) * _beta(plan) / plan["rounds"]
    return next(j for j in range(k + 1) if n * sum(ways[j + 1 :]) / sum(ways) <= allowed)


def _beta(plan):
    return min(2**-40, plan["delta"] / 1000) if plan["random_placement"] else 0.0


def _charged_rounds(plan):
    return plan.get("max_participations", plan["rounds"])


def _largest_x(plan):
    epsilon, delta = plan["epsilon"], plan["delta"] - _beta(plan)

    def is_private(x):
        second = math.exp(epsilon) * normal_cdf(-x / 2 - epsilon / x)
        return normal_cdf(x / 2 - epsilon / x) - second <= delta

    return boundary(is_private, safe=0.0, unsafe=100.0)


def _is_sampling_private(plan, numbers):
    z = math.sqrt(numbers["required_variance"]) / plan["clip"]
    rounds, delta = _charged_rounds(plan), plan["delta"] - _beta(plan)
    if z < 0.2 or delta < 1e-12:
        return rounds / z**2 <= _largest_x(plan) ** 2
    epsilon = sampled_epsilon(plan["sample_rate"], z, rounds, delta)
    numbers["sampled_epsilon"] = round(epsilon, 3)
    return epsilon <= plan["epsilon"]


def _is_in_range(plan):
    ranges = {
        "clients": (1, 10**7),
        "min_responders": (1, plan["clients"]),
        "max_colluders": (0, plan["min_responders"] - 1),
        "dim": (1, 10**12),
        "rounds": (1, 10**6),
        "epsilon": (1e-6, 1e6),
        "delta": (1e-12 if plan["sample_rate"] < 1 else 1e-18, 0.999999),
        "clip": (1e-100, 1e100),
        "own_variance": (1e-250, 1e250),
        "pair_variance": (0, 1e8 * plan["own_variance"]),
        "step": (1e-150, 1e150),
        "expected_dropout_rate": (0, 0.99),
        "rows": (1, 10**12),
        "sample_rate": (1e-9, 1),
        "noise_multiplier": (1e-6, 1e15),
        "max_rows": (1, 32 * 10**12),
        "max_participations": (1, plan["rounds"]),
        "trustees": (2, 64),
        "trustee_variance": (max(1e-250, plan["pair_variance"] / 1e8), 1e250),
    }
    if "trustees" in plan:
        ranges["max_colluders"] = (1, plan["trustees"] - 1)
    return all(low <= plan[name] <= high for name, (low, high) in ranges.items() if name in plan)


def _is_consistent(plan):
    is_sampled, offsets = plan["sample_rate"] < 1, plan["offsets"]
    return (
        all(one < other for one, other in pairwise([0, *offsets, (plan["clients"] + 1) // 2]))
        and plan["bytes_per_value"] in (1, 2, 4, 8)
        and plan["adjacency"] in ("replace", "zero-out", "row")
        and (plan["adjacency"] == "row" or not (is_sampled or {"rows", "max_rows"} & {*plan}))
        and ("trustees" in plan) == ("trustee_variance" in plan)
        and not ("trustees" in plan and (offsets or plan["random_placement"]))
        and is_sampled == ("noise_multiplier" in plan)
        and not (plan["random_placement"] and _charged_rounds(plan) < plan["rounds"])
    )


def _is_within(plan, limits):
    under_half = max(1, (plan["trustees"] - 1) // 2) if "trustees" in plan else 0
    return (
        all(plan[name] <= limits[f"max_{name}"] for name in ("epsilon", "delta", "dim"))
        and degree(plan) <= limits["max_degree"]
        and plan["max_colluders"] >= (limits["min_colluders"] or under_half)
        and plan["clients"] <= 10**6
    )
