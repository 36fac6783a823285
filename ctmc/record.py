"""The record about a system: all that outputs need to know of it, whatever its kind.

Each kind of system fills in one record. Text, files, figures and sweeps read the record, and so
never ask which kind they have.

A *key* is an input of a model, and a *phase* a state of the primary supplier. The (Q1,Q2,R1) *rule*
orders Q1 from that supplier at a position of R1, and Q2 from the secondary one in a shortage. Its
*top-up* is its order when a shortage ends. *The paper* is the source of the basic model.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qrgap.ctmc.description import Family

# What becomes of demand that finds no stock.
SERVED, LOST, BACKORDERED = "served", "lost", "backordered"
# The rules that `compare` can search for, by the names under which users ask for them.
QR_RULE, SHARING_RULE = "best-qr", "sharing-rule"
# The highest `file_version` of any system. Model, policy and result files are read up to this.
NEWEST_FILE_VERSION = 3


class PaperRates(NamedTuple):
    """The rates of the paper's model, which has one available and one unavailable phase."""

    requests: float  # λ
    disruption: float  # μ
    recovery: float  # α


class PhaseRates(NamedTuple):
    """What happens in one phase of the supplier, per unit of time."""

    available: bool
    demand: float
    expiry: float  # Of each unit in stock.
    changes: Mapping[str, float]  # By the phase that follows. Each is above 0.


@dataclass(frozen=True, eq=False, kw_only=True)
class QRTerms:
    """All that the (Q1,Q2,R1) rule, its search and the paper's methods know of a system.

    Such a system has the actions "primary" and "secondary", counted in units. Its policies see the
    columns `stock`, `position`, `available`, `recovered`, `primary_in_transit` and
    `secondary_in_transit`. A field that is named as a key of `Model` has that key's meaning.
    """

    # Demand.
    stock_outs: str  # SERVED, LOST or BACKORDERED.
    demand_sizes: Mapping[int, float]
    peak_request_rate: float  # In the phase with the most demand.
    has_demand_while_available: bool
    fill_rate_target: float | None = None

    # Supply.
    phase_count: int
    can_fail: bool = True  # Whether the primary supplier has an unavailable phase.
    paper_rates: PaperRates | None  # None if there are other phases, or demand differs by phase.
    capacity: int | None = None
    pack_size: int = 1
    allow_empty: bool = False
    primary_lead_time: float = 0.0
    secondary_lead_time: float = 0.0
    lead_time_stages: int = 1
    one_order_in_transit: bool = True  # Whether a supplier takes no order while one is under way.

    # Costs.
    holding_cost: float
    expected_waste_cost: float = 0.0  # Per unit in stock per unit of time.
    primary_fixed_cost: float
    secondary_fixed_cost: float

    @property
    def has_secondary(self) -> bool:
        return self.secondary_fixed_cost < math.inf

    @property
    def longer_lead_time(self) -> float:
        return max(self.primary_lead_time, self.secondary_lead_time)

    @property
    def moves_as_in_the_paper(self) -> bool:
        """Whether two suppliers deliver at once, in any size, and single demands are served."""
        is_one_at_a_time = self.pack_size == 1 and max(self.demand_sizes) == 1
        is_prompt = self.has_secondary and not self.longer_lead_time
        return self.stock_outs == SERVED and is_one_at_a_time and is_prompt


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemRecord:
    """The defaults are those of a user's `System`, which has no supplier, rule or keys."""

    name: str | None
    family: Family  # Its dynamics, at every size.
    solves_quickly: bool = False  # Whether hundreds of its variants can be solved in seconds.
    may_have_ranges: bool = True  # Whether its optimum may be proved only within stated ranges.

    # How it is stored.
    file_version: int  # The first version of the file formats that can hold it.
    keys: Mapping[str, object] | None = None  # As in a model file. Functions have no such form.
    outline: Mapping[str, Any] = field(default_factory=dict)  # In place of `keys`: its names.
    # The keys from which the verifier restates it, or None if a certificate must list its tables.
    restated_keys: Mapping[str, object] | None = None

    # Its policies.
    rule: str | None = None  # QR_RULE or SHARING_RULE: the rule that is set beside its optimum.
    qr_terms: QRTerms | None = None  # Given whenever `rule` is QR_RULE.
    # Whether regions of (Q1,Q2,R1) rules can be bounded. If not, the search for one is only local.
    has_rule_bounds: bool = False
    policy_advice: str = (
        'For a System, give a qrgap.FunctionPolicy, "optimal" or qrgap.solve(model).policy.'
    )
    primary_orders_cost: bool = False  # If they do, a rule without the top-up is sought as well.
    top_up_may_harm: bool = False  # Whether a top-up may add cost though primary orders are free.
    rule_notes: tuple[str, ...] = ()  # What to know when a rule is compared with its optimum.

    # Its supplier.
    phase_names: tuple[str, ...] = ()
    transient_phases: tuple[str, ...] = ()
    # By phase, where there is one stock.
    phase_rates: Mapping[str, PhaseRates] = field(default_factory=dict)
    # Groups of recurring phases that differ in something other than whether the supplier delivers.
    alike_phases: tuple[tuple[str, ...], ...] = ()
    phases_are_named: bool = True  # False if they were built from rates and cvs.

    # Its costs and service.
    stock_outs: str | None = None  # SERVED, LOST or BACKORDERED, where there is one stock.
    fill_rate_target: float | None = None
    lost_sale_cost: float | None = None
    sites: tuple[str, ...] = ()  # The names of the places that share stock.

    # Sentences that every output must carry, on what the optimum takes for granted.
    assumptions: tuple[str, ...] = ()

    @property
    def can_run_out(self) -> bool:
        """Whether demand can be lost or backordered."""
        return self.stock_outs in (LOST, BACKORDERED)

    @property
    def lacks_secondary(self) -> bool:
        """Whether it has a primary supplier and no other, so that outputs must name no other."""
        return self.qr_terms is not None and not self.qr_terms.has_secondary

    def meets_target(self, fill_rate: float | None) -> bool:
        """Return whether a policy with this computed fill rate meets the target, if any."""
        return fill_rate is None or meets_target(self.fill_rate_target, fill_rate)


def meets_target(target: float | None, fill_rate: float) -> bool:
    """Return whether a computed fill rate meets a target, but for its rounding."""
    return 1 - fill_rate <= (1 - (target or 0.0)) * (1 + 1e-10)


def shortfall(target: float | None, fill_rate: float | None) -> float:
    """Return by how much a computed fill rate misses a target. It is 0 if the target is met."""
    if target is None or fill_rate is None or meets_target(target, fill_rate):
        return 0.0
    return target - fill_rate
