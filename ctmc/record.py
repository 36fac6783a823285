"""The record about a system: all that outputs need to know of it, whatever its kind.

Each kind of system fills in one record. Text, files, figures and sweeps read the record, and so
never ask which kind they have.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qrgap.ctmc.description import Family

# What becomes of demand that finds no stock.
SERVED, LOST, BACKORDERED = "served", "lost", "backordered"
# The rules that `compare` can search for, by the names under which users ask for them.
QR_RULE, SHARING_RULE = "best-qr", "sharing-rule"
# The highest `file_version` of any system. Model, policy and result files are read up to this.
NEWEST_FILE_VERSION = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemRecord:
    """The defaults are those of a user's `System`, which has no supplier, rule or keys."""

    name: str | None
    family: Family  # Its dynamics, at every size.
    may_have_ranges: bool = True  # Whether its optimum may be proved only within stated ranges.

    # How it is stored.
    file_version: int  # The first version of the file formats that can hold it.
    keys: Mapping[str, object] | None = None  # As in a model file. Functions have no such form.
    outline: Mapping[str, Any] = field(default_factory=dict)  # In place of `keys`: its names.
    # The keys from which the verifier restates it, or None if a certificate must list its tables.
    restated_keys: Mapping[str, object] | None = None

    # Its policies.
    rule: str | None = None  # QR_RULE or SHARING_RULE: the rule that is set beside its optimum.
    policy_advice: str = (
        'For a System, give a qrgap.FunctionPolicy, "optimal" or qrgap.solve(model).policy.'
    )
    primary_orders_cost: bool = False  # If they do, a rule without the top-up is sought as well.
    top_up_may_harm: bool = False  # Whether it may, even though primary orders are free.
    rule_notes: tuple[str, ...] = ()  # What to know when a rule is compared with its optimum.

    # Its supplier.
    phase_names: tuple[str, ...] = ()
    transient_phases: tuple[str, ...] = ()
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

    def meets_target(self, fill_rate: float | None) -> bool:
        """Return whether a policy with this computed fill rate meets the target, if any."""
        return fill_rate is None or meets_target(self.fill_rate_target, fill_rate)


def meets_target(target: float | None, fill_rate: float) -> bool:
    """Return whether a computed fill rate meets a target, but for its rounding."""
    return 1 - fill_rate <= (1 - (target or 0.0)) * (1 + 1e-10)
