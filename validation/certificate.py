"""The content of a certificate: a result's claims, and the relative values that prove each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, is_pairs, named_parts
from qrgap.ctmc.states import StateValues, StockStates
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.mdp.engine import Engine, Mixing
from qrgap.mdp.engines import engine_for
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison, compare
from qrgap.policies.gap import BestQRGap, PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.table import table_policy
from qrgap.policies.optimal import Solution, optimum_view
from qrgap.policies.search.best_rule import BestQR, cover_of, root_region
from qrgap.policies.search.regions import Limits
from qrgap.policies.search.witnesses import Witness
from qrgap.policies.view import OptimumView
from qrgap.validation.listing import listing_of
from qrgap.validation.verifier.reading import FORMAT

_FEW = 10_000


class Packed(NamedTuple):
    """A column that is written as its bytes in base 64."""

    numbers: Floats


def certificate_of(result: Comparison | Solution | BestInClass | BestQR) -> dict[str, Any]:
    """Return a certificate as JSON data, except that its columns are arrays."""
    limits: Limits = {}
    if isinstance(result, BestQR) and result._model is not None:
        searches: list[BestQR | BestQRGap] = [result]
        limits = result.limits
        result = compare(result._model, {"best-qr": result.policy}, best_qr=False)
    else:
        searches = [gap for gap in getattr(result, "gaps", ()) if isinstance(gap, BestQRGap)]
    if not isinstance(result, Comparison | Solution | BestInClass):
        raise InputError(
            f"result is {shown(result)}. Give what qrgap.compare, qrgap.solve, "
            "qrgap.best_qr or qrgap.best_in_class returns."
        )
    optimal = result if isinstance(result, Solution) else result.optimal
    gaps = (result,) if isinstance(result, BestInClass) else getattr(result, "gaps", ())
    model, values = optimal.model, optimal.relative_values
    engine, by_phase = engine_for(model), isinstance(values.state_list, StockStates)
    policies = [_policy_entry(model, engine, gap) for gap in gaps]
    new = not by_phase or any(entry["policy"]["kind"] == "states" for entry in policies)
    optimum = optimum_view(optimal)
    record, mixing = optimum.record, optimum.proof.mixing()
    first, *others = [_rules(optimal, each, limits, len(searches)) for each in searches] or [{}]
    content = {
        **(
            {"system": listing_of(model)}
            if record.restated_keys is None
            else {"model": record.restated_keys}
        ),
        "lower_bound": optimal.lower_bound,
        "upper_bound": optimal.upper_bound,
        **({"rules_lower_bound": first["rules_lower_bound"]} if first else {}),
        **({} if mixing is None else {"lost_unit_price": mixing.model.lost_sale_cost}),
        "optimal": _optimal_entry(optimum) if mixing is None else _mixture_entry(mixing),
        "policies": policies,
        "values": _by_phase(model, values) if by_phase else _by_state(values),
        **first,
        **({"more_rules": others} if others else {}),
    }
    version = 2 if new or searches or record.file_version > 1 or _has_packed(content) else 1
    return {"format": FORMAT, "version": version, **content}


def _has_packed(data: object) -> bool:
    if isinstance(data, dict | list):
        return any(map(_has_packed, data.values() if isinstance(data, dict) else data))
    return isinstance(data, Packed)


def _rules(
    optimal: Solution, found: BestQR | BestQRGap, limits: Limits, covers: int
) -> dict[str, Any]:
    """Return the claim on all the rules that a search was over, as one of several `covers`."""
    root = root_region(optimal.model, found.case, found.top_up, limits)
    cover = cover_of(optimal, root, found.lower_bound, 1 / covers)
    reason = cover.reason or (None if found.proved else "an unfinished search")
    rules = {
        "case": found.case,
        "top_up": found.top_up,
        **({"limits": {key: _ends(pair) for key, pair in limits.items()}} if limits else {}),
        **({"cut_short_by": reason} if reason else {}),
        "boxes": tuple(_box(witness, cover.bound) for witness in cover.witnesses),
    }
    return {"rules_lower_bound": cover.bound, "rules": rules}


def _ends(ends: Iterable[int | None]) -> list[int | None]:
    """Return None for no end, and for one so far off that a double could not hold it."""
    return [None if end is None or abs(end) >= 2**53 else int(end) for end in ends]


def _box(witness: Witness, claim: float) -> dict[str, Any]:
    box = {"low": _ends(witness.low), "high": _ends(witness.high), **witness.details}
    if witness.values is None:
        return box
    bits, sums, numbers = witness.steps(claim)
    return box | {"bits": bits, "sums": sums, "steps": " ".join(map(str, numbers.tolist()))}


def _by_phase(model: Model, values: StateValues) -> dict[str, Any]:
    recurring = recurring_phases(model).items()
    # As decimals, a double-double takes 40 characters, which are slow to write and to read.
    column = Packed if is_pairs(values.exact) and len(values) > _FEW else np.asarray
    parts = named_parts(values.exact).items()
    return {k: {p.name: column(part[:, e]) for e, p in recurring} for k, part in parts}


def _by_state(values: StateValues) -> dict[str, Any]:
    return {"states": values.state_list.columns(), **named_parts(values.exact.ravel())}


def _values(system: AnySystem, values: StateValues, by_phase: bool) -> dict[str, Any]:
    return _by_phase(checked_model(system), values) if by_phase else _by_state(values)


def _optimal_entry(optimum: OptimumView) -> dict[str, Any]:
    entry = {"policy": _table(optimum.table)}
    if (own := optimum.proof.table_values(optimum.upper_bound)) is not None:
        entry["values"] = _values(optimum.system, own, optimum.table.is_compact)
    return entry


def _mixture_entry(mixing: Mixing) -> dict[str, Any]:
    first, *others = (
        {
            "policy": _table(each.table),
            "values": _by_state(each.cost_values),
            "lost_values": _by_state(each.lost_values),
        }
        for each in mixing.shares
    )
    return first | ({"mixed_with": {"share": mixing.shares[1].share} | others[0]} if others else {})


def _policy_entry(model: Any, engine: Engine, gap: PolicyGap) -> dict[str, Any]:
    run, values = engine.run(gap.policy), gap.evaluation.relative_values
    given = gap.policy
    rule = next((kind for kind in (QRPolicy, SharingRule) if isinstance(given, kind)), None)
    policy = rule.to_dict(given) if rule else _table(run.table())  # type: ignore[arg-type]
    by_state = policy["kind"] in ("states", "sharing") or not model.is_simple
    entry = {
        "name": gap.name,
        "policy": policy,
        "cost_bounds": [gap.evaluation.lower_bound, gap.evaluation.upper_bound],
        "gap_bounds": gap.gap_bounds and list(gap.gap_bounds),
        "values": _by_state(values) if by_state else _by_phase(model, values),
    }
    if getattr(model, "fill_rate_target", None) is None:
        return entry
    # A policy within rounding of the target has a gap, but no proof that it is entitled to one.
    lost = run.lost_values() if gap.meets_target else None
    return entry | ({"gap_bounds": None} if lost is None else {"lost_values": _by_state(lost)})


def _table(table: ActionTable) -> dict[str, Any]:
    """Return a policy as in a policy file: its bands if it is no more, or else its rows."""
    if table.is_compact and (bands := table.bands_for_any_event) is not None:
        return table_policy(bands).to_dict()
    return {"kind": "states", **table.acting_columns()}
