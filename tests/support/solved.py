"""Every kind of system and some variants, each solved once for the tests of all outputs."""

import functools
from types import SimpleNamespace

import qrgap
from qrgap.ctmc.systems.kinds import record_of
from support.kinds import KINDS

RULE = qrgap.QRPolicy(q1=3, q2=4, r1=3)
SMALL = KINDS["paper"].replace(demand_rate=4, disruption_rate=2, secondary_fixed_cost=5)
SYSTEMS = KINDS | {
    "stages": SMALL.replace(primary_lead_time=0.2, lead_time_stages=2),
    "packs": SMALL.replace(backorder_cost=8, demand_sizes={1: 0.6, 3: 0.4}, pack_size=2),
    "target": SMALL.replace(fill_rate_target=0.9, lost_sale_cost=0.5),
}
KEYED = [kind for kind, system in SYSTEMS.items() if record_of(system).keys is not None]


@functools.cache
def solved(kind):
    """Return a system with its optimum, and with the policy that is best if stock costs more."""
    system = SYSTEMS[kind]
    if kind in KEYED:
        dearer = system.replace(holding_cost=9 * system.holding_cost)
    else:
        holding_cost = 5000 if callable(system.cost_rate) else 1
        dearer = system.replace(cost_rate=lambda s: holding_cost * s.stock)
    optimal, policy = qrgap.solve(system), qrgap.solve(dearer).policy
    other = qrgap.evaluate(system, policy)
    assert other.cost > 1.001 * optimal.cost
    return SimpleNamespace(
        system=system,
        record=record_of(system),
        optimal=optimal,
        policy=policy,
        other=other,
        model="model.toml" if kind in KEYED else "model.py",
    )


@functools.cache
def compared(kind):
    """Return the optimum beside the other policy of `solved`, and beside a rule if it has one."""
    found = solved(kind)
    policies = {"other": found.policy}
    if found.record.qr_terms is not None:
        policies["rule"] = RULE
    return qrgap.compare(found.system, policies, best_qr=False)
