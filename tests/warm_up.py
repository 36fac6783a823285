"""Compile the kernels that most tests need, so that the tests' workers find them in the cache."""

import qrgap

model = qrgap.Model(
    demand_rate=6,
    disruption_rate=1,
    recovery_rate=2,
    holding_cost=1,
    secondary_fixed_cost=20,
    primary_fixed_cost=3,
)
for each in (model, model.replace(primary_lead_time=0.1, lost_sale_cost=9, capacity=6)):
    qrgap.result_dict(qrgap.compare(each), explain=True, derivatives=True)
for keys in ({"primary_lead_time": 0.1}, {"secondary_lead_time": 0.1, "lost_sale_cost": 9}):
    qrgap.result_dict(qrgap.compare(model.replace(**keys)))
