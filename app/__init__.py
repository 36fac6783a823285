"""How far is (Q,R) from optimal? Proved gaps for inventory with an unreliable supplier.

>>> import qrgap
>>> model = qrgap.Model(demand_rate=720, disruption_rate=9, recovery_rate=12,
...                     holding_cost=1, secondary_fixed_cost=1000)
>>> round(qrgap.solve(model).cost, 6)
305.469447
>>> qrgap.best_qr(model).policy
QRPolicy(q1=1, q2=317, r1=270, top_up=True)

The names in `__init__.pyi` are the public interface. Each is loaded on first use, so that
importing qrgap, as the command line does for ``--help``, costs nothing.
"""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
