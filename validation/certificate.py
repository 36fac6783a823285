"""The content of a certificate: a result's claims, and the relative values that prove each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, is_pairs, named_parts
from qrgap.ctmc.states import StateValues, StockStates
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import recurring_phases
from qrgap.mdp.engine import Engine, Mixing, Run
from qrgap.mdp.engines import engine_for
from qrgap.mdp.witness import own_state_values, own_values
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison, compare
from qrgap.policies.gap import BestQRGap, PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.kinds.table import table_of
from qrgap.policies.optimal import Solution
from qrgap.policies.search.best_rule import BestQR, cover_of, root_region
from qrgap.policies.search.regions import Limits
from qrgap.policies.search.witnesses import Witness
from qrgap.validation.listing import listing_of
from qrgap.validation.verifier import FORMAT

# The events after which each layer of `Decisions` holds.
_LAYERS = (("demand", "expiry", "phase change"), ("recovery",))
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
    mixing = optimal._optimum.mixing()
    first, *others = [_rules(optimal, each, limits, len(searches)) for each in searches] or [{}]
    content = {
        **({"system": listing_of(model)} if isinstance(model, System) else {"model": _keys(model)}),
        "lower_bound": optimal.lower_bound,
        "upper_bound": optimal.upper_bound,
        **({"rules_lower_bound": first["rules_lower_bound"]} if first else {}),
        **({} if mixing is None else {"lost_unit_price": mixing.model.lost_sale_cost}),
        "optimal": _optimal_entry(optimal) if mixing is None else _mixture_entry(mixing),
        "policies": policies,
        "values": _by_phase(model, values) if by_phase else _by_state(values),
        **first,
        **({"more_rules": others} if others else {}),
    }
    version = 2 if new or searches or model.later_keys or _has_packed(content) else 1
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


def _keys(model: Model) -> dict[str, Any]:
    """Return the keys, with the phases that the cvs give, since their rates are rounded."""
    if (model.cv_up, model.cv_down) != (1, 1):
        rates = dict.fromkeys(("disruption_rate", "recovery_rate"))
        model = model.replace(phases=model.all_phases, cv_up=1, cv_down=1, **rates)
    return model.to_dict()


def _by_phase(model: Model, values: StateValues) -> dict[str, Any]:
    recurring = recurring_phases(model).items()
    # As decimals, a double-double takes 40 characters, which are slow to write and to read.
    column = Packed if is_pairs(values.exact) and len(values) > _FEW else np.asarray
    parts = named_parts(values.exact).items()
    return {k: {p.name: column(part[:, e]) for e, p in recurring} for k, part in parts}


def _by_state(values: StateValues) -> dict[str, Any]:
    return {"states": values.state_list.columns(), **named_parts(values.exact.ravel())}


def _optimal_entry(optimal: Solution) -> dict[str, Any]:
    model, policy = optimal.model, optimal.policy
    if isinstance(policy, StatePolicy):
        own = own_state_values(optimal._optimum, optimal.upper_bound)
        return {"policy": _rows(policy.chooser())} | ({"values": _by_state(own)} if own else {})
    own = own_values(model, optimal._optimum, policy.decisions(model), optimal.upper_bound)
    return {"policy": policy.to_dict()} | ({} if own is None else {"values": _by_phase(model, own)})


def _mixture_entry(mixing: Mixing) -> dict[str, Any]:
    first, *others = (
        {"policy": _rows(each.choices), "values": _by_state(cost), "lost_values": _by_state(lost)}
        for each, (cost, lost) in zip(mixing.shares, mixing.values, strict=True)
    )
    return first | ({"mixed_with": {"share": mixing.shares[1].share} | others[0]} if others else {})


def _policy_entry(model: Any, engine: Engine, gap: PolicyGap) -> dict[str, Any]:
    run, values = engine.run(gap.policy), gap.evaluation.relative_values
    given = gap.policy
    rule = next((kind for kind in (QRPolicy, SharingRule) if isinstance(given, kind)), None)
    policy = rule.to_dict(given) if rule else _table(model, run)  # type: ignore[arg-type]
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


def _table(model: Any, run: Run) -> dict[str, Any]:
    # The decisions of a policy that was asked state by state are filled in where it never gets.
    choices = run.choices() if (rows := run.rows()) is None else rows
    if isinstance(choices, ActionTable):
        return _rows(choices)
    if choices.choices.shape[1] == 1:
        return table_of(model, choices).to_dict()
    return _rows(_by_event(model, choices))


def _rows(choices: ActionTable) -> dict[str, Any]:
    """Return the rows that take an action, as in a policy file."""
    acts = np.any([np.zeros(len(choices)), *choices.steps.values()], axis=0)
    return {
        "kind": "states",
        **({} if choices.events is None else {"events": choices.events[acts]}),
        "states": {name: column[acts] for name, column in choices.states.items()},
        "actions": {name: column[acts] for name, column in choices.steps.items()},
    }


def _by_event(model: Model, decisions: Decisions) -> ActionTable:
    """Return decisions that tell recoveries apart as a row for each state and event."""
    rows = [
        (level, band.phase, event, band.supplier, band.target - level)
        for band in decisions.bands()
        for level in range(band.first, band.last + 1)
        for event in _LAYERS[band.layer]
    ]
    level, phase, events, supplier, units = map(np.array, zip(*rows, strict=True))
    states = {"stock": level - model.allow_empty, "phase": np.array(model.phase_names)[phase]}
    return ActionTable(
        states, {"primary": units * (1 - supplier), "secondary": units * supplier}, events
    )
