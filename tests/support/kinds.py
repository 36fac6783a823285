"""One small system of each kind. The tests of each output run over all of them."""

import qrgap
from support.systems import lost_sales_system, paper_system

_HOSPITAL = {
    "demand_rate": 12,
    "disruption_rate": 1,
    "recovery_rate": 4,
    "holding_cost": 1,
    "secondary_fixed_cost": 3,
}

KINDS = {
    "paper": qrgap.Model(**_HOSPITAL),
    "lost-sales": qrgap.Model(**_HOSPITAL, secondary_lead_time=0.1, lost_sale_cost=6),
    "backorders": qrgap.Model(**_HOSPITAL, fixed_lead_time=0.1, backorder_cost=8),
    "one-supplier": qrgap.Model(
        **_HOSPITAL | {"secondary_fixed_cost": float("inf")}, primary_fixed_cost=1, lost_sale_cost=6
    ),
    "network": qrgap.Network(
        **{key: value for key, value in _HOSPITAL.items() if key != "demand_rate"},
        sites=[{"name": "north", "demand_rate": 6}, {"name": "south", "demand_rate": 3}],
        transfer_fixed_cost=0.5,
    ),
    "system": paper_system(30),
    "periodic": qrgap.PeriodicModel(
        **_HOSPITAL, review_period=0.1, primary_lead_time=0.1, lost_sale_cost=6
    ),
    "draws": lost_sales_system(lead_time=1, top=8, most=5, demand={0: 0.25, 1: 0.5, 3: 0.25}),
}
