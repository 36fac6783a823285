"""The steps of docs/proof.md, on the exact solution of the discounted problem."""

import itertools
import random
from fractions import Fraction
from types import SimpleNamespace

import pytest

import qrgap
from support import close, exact, paper_model, seeds

EDGES = [(2, 0, 1, 1, 3), (2, 1, 0, 1, 3), (2, 1, 1, 1, 0), (2, 3, 3, 1, 4), (3, 9, 1, 2, 6)]


def random_case(seed):
    """Return λ, μ, α, h and K, with λK/h at most 9."""
    rng = random.Random(seed)
    choices = ([1, 2, 3], [0.25, 1, 4, 16], [0.125, 1, 4], [1, 2], [0.5, 2, 3])
    return tuple(map(rng.choice, choices))


CASES = [*EDGES, *map(random_case, seeds(10))]


def solved(rows):
    """Solve a diagonally dominant system, given with its right side as the last column."""
    for i, pivot in enumerate(rows):
        pivot[:] = [entry / pivot[i] for entry in pivot]
        for row in rows:
            if row is not pivot and (factor := row[i]):
                row[:] = [a - factor * b if b else a for a, b in zip(row, pivot, strict=True)]
    return [row[-1] for row in rows]


def discounted(case, beta, primary=0):
    """Solve by policy iteration over every order, assuming no form. Stock stops well above B."""
    demand, mu, alpha, h, fixed = map(Fraction, case)
    bound = demand * fixed // h + 1
    top = bound + 4
    states = list(itertools.product(range(1, top + 1), "AU"))

    def options(j, phase):
        prices = [fixed, primary] if phase == "A" else [fixed]
        return [(0, j)] * (j > 0) + [(c, y) for c in prices for y in range(j + 1, top + 1)]

    policy = {(j, phase): options(j, phase)[0] for j in range(top + 1) for phase in "AU"}
    while True:
        rows = []
        for x, phase in states:
            change = (mu, x, "U") if phase == "A" else (alpha, x, "A")
            row = [Fraction(0)] * len(states) + [h * x]
            row[states.index((x, phase))] = beta + demand + change[0]
            for rate, j, to in ((demand, x - 1, phase), change):
                cost, y = policy[j, to]
                row[states.index((y, to))] -= rate
                row[-1] += rate * cost
            rows.append(row)
        rest = dict(zip(states, solved(rows), strict=True))
        best = {p: min((c + rest[y, p[1]], (c, y)) for c, y in options(*p)) for p in policy}
        if all(best[p][0] == c + rest[y, p[1]] for p, (c, y) in policy.items()):
            break
        policy = {point: choice for point, (_, choice) in best.items()}
    a, u = ({x: rest[x, phase] for x in range(1, top + 1)} for phase in "AU")
    m, v = ({j: best[j, phase][0] for j in range(top + 1)} for phase in "AU")
    return SimpleNamespace(
        a=a, u=u, m=m, v=v, S=min(a, key=a.get), Q=min(u, key=u.get), bound=bound, top=top
    )


def step(f, x):
    return f[x + 1] - f[x]


def model_of(case):
    keys = "demand_rate disruption_rate recovery_rate holding_cost secondary_fixed_cost"
    return qrgap.Model(**dict(zip(keys.split(), case, strict=True)))


@pytest.mark.parametrize("beta", [Fraction(1), Fraction(1, 64)], ids=str)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_steps_1_to_3_hold_exactly(case, beta):
    demand, mu, alpha, h, fixed = map(Fraction, case)
    s = discounted(case, beta)
    levels = range(1, s.top)
    phi = {x: h + mu * step(s.v, x) for x in range(s.top)}
    assert all(step(s.m, j) >= 0 for j in range(s.top))

    for j, y in itertools.combinations(s.u, 2):
        assert (beta + demand + alpha) * (s.u[j] - s.u[y]) <= demand * fixed
    assert s.v == {0: fixed + s.u[s.Q]} | s.u
    for x in levels:
        assert (beta + demand + mu) * step(s.a, x) == demand * step(s.m, x - 1) + phi[x]
        assert (beta + demand + alpha) * phi[x] == (
            (beta + alpha + mu) * h + demand * phi[x - 1] + alpha * mu * step(s.m, x)
        )

    assert all(phi[x] >= 0 and step(s.a, x) >= 0 for x in range(s.S, s.top))
    assert s.m == {j: s.a[max(j, s.S)] for j in s.m}

    assert all(step(s.v, x) >= min(0, h * x / demand - fixed) for x in range(s.top))
    assert all(step(s.u, x) > 0 and step(s.a, x) > 0 for x in range(s.bound, s.top))
    assert max(s.S, s.Q) <= s.bound


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_rule_for_a_small_discount_has_the_optimal_average_cost(case):
    s, model = discounted(case, Fraction(1, 2**20)), model_of(case)
    cost = exact(model, qrgap.QRPolicy(q1=1, q2=s.Q, r1=s.S - 1)).cost
    assert qrgap.solve(model).cost == close(cost)


def test_the_cases_include_rules_that_stock_up_for_an_outage():
    assert discounted(EDGES[-1], Fraction(1, 64)).S > 1


def test_the_edge_cases_cost_what_the_page_says():
    lots = min(3 * (q + 1) / 2 + 2 * 10 / q for q in range(1, 20))
    for key, cost in {
        "disruption_rate": 3,
        "secondary_fixed_cost": 3,
        "recovery_rate": lots,
    }.items():
        assert qrgap.solve(paper_model(holding_cost=3, **{key: 0})).cost == close(cost)


def test_step_2_fails_when_a_primary_order_has_a_cost():
    s = discounted((3, 1, 1, 1, 3), Fraction(1, 64), primary=2)
    assert s.m != {j: s.a[max(j, s.S)] for j in s.m}
    assert any(step(s.m, j) < 0 for j in range(s.top))
