"""One model's way from solving to the exact verifier, and the name of how it ended."""

from __future__ import annotations

import json
import tempfile
import traceback
import warnings
from pathlib import Path

import qrgap
from benchmarks.stress.models import model_keys, random_rule, supply_keys
from qrgap.ctmc.inputs.errors import LimitError, UnfitPolicy

MOST_STATES = 100_000
SEARCH_SECONDS = 0.02

VERIFIED = "verified"
WIDE = "verified, with bounds that rounding keeps wider than the tolerance"
SKIPPED = "solved, but skipped as too large to search and verify"
REFUSED = "refused as past the limit on states"
UNMET = "refused, since no policy meets the fill rate target"
UNCONVERGED = "ended in a clear error of convergence"
REJECTED = "FAULT: the verifier rejects the certificate"
INCONSISTENT = "FAULT: the result contradicts itself"
CRASHED = "FAULT: an unexpected error"
HUNG = "FAULT: stopped by the watchdog"
_UNREACHABLE = "No policy meets", "The fill_rate_target of"
FAULTS = (REJECTED, INCONSISTENT, CRASHED, HUNG)
ENDINGS = (VERIFIED, WIDE, SKIPPED, REFUSED, UNMET, UNCONVERGED, *FAULTS)


def trial(seed: int, most_states: int = MOST_STATES, supply: bool = False) -> tuple[str, str]:
    """Return one of `ENDINGS`, and the details."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            return _run(
                qrgap.Model(**(supply_keys if supply else model_keys)(seed)), seed, most_states
            )
    except qrgap.VerificationError as error:
        return REJECTED, str(error).partition(" is not proved: ")[2]
    except qrgap.ConvergenceError as error:
        return UNCONVERGED, str(error)
    except LimitError as error:
        return REFUSED, str(error)
    except Exception as error:  # Every model here is valid, so no other refusal is proper.
        if isinstance(error, qrgap.InputError) and str(error).startswith(_UNREACHABLE):
            return UNMET, str(error)
        return CRASHED, traceback.format_exc(limit=-3)


def _run(model: qrgap.Model, seed: int, most_states: int) -> tuple[str, str]:
    if (states := len(qrgap.solve(model).relative_values)) > most_states:
        return SKIPPED, f"{states:,} states"
    rules, search = [random_rule(model, seed)], model.is_simple or seed % 10 == 0
    try:
        result = qrgap.compare(model, rules, best_qr=search, time_limit=SEARCH_SECONDS)
    except UnfitPolicy as error:  # With batches or packs, a rule's cost can depend on the start.
        if model.is_simple or "closed classes" not in str(error):
            raise
        result = qrgap.compare(model, best_qr=False)
    json.dumps(qrgap.result_dict(result), allow_nan=False)
    if broken := [claim for claim, holds in _checks(result) if not holds]:
        return INCONSISTENT, "; ".join(broken)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not prove which rule is best")
        qrgap.save_certificate(result, path := Path(folder, "certificate.json"))
        qrgap.verify(path)
    optimal = result.optimal
    if optimal.upper_bound - optimal.lower_bound > optimal.tolerance * optimal.upper_bound:
        return WIDE, f"{optimal.lower_bound!r} to {optimal.upper_bound!r}"
    return VERIFIED, ""


def _checks(result: qrgap.Comparison) -> list[tuple[str, bool]]:
    """Return what must hold of the numbers that a certificate leaves out."""
    optimal = result.optimal
    tight = optimal.upper_bound - optimal.lower_bound <= optimal.tolerance * optimal.upper_bound
    checks = [
        (
            "the optimum is in its bounds",
            optimal.lower_bound <= optimal.cost <= optimal.upper_bound,
        ),
        ("wide bounds are marked", tight or optimal.limited_by_rounding),
    ]
    for gap in result.gaps:
        own = gap.evaluation
        checks.append(
            (f"{gap.name} is in its bounds", own.lower_bound <= gap.cost <= own.upper_bound)
        )
        if gap.gap is not None and gap.gap_bounds is not None:
            low, high = gap.gap_bounds
            checks.append((f"the gap of {gap.name} is in its bounds", low <= gap.gap <= high))
    for best in filter(None, (result.best_qr, result.best_qr_no_top_up)):
        for gap in result.gaps:
            if gap.meets_target and getattr(gap.policy, "top_up", None) == best.top_up:
                holds = best.lower_bound <= gap.evaluation.upper_bound
                checks.append((f"{gap.name} respects the lower bound of {best.name}", holds))
    return checks


def warm_up() -> None:
    """Compile the kernels, so that the watchdog does not take compiling for a hang."""
    for count in (2, 3):
        rates = [{str((i + 1) % count): 1} for i in range(count)]
        phases = [qrgap.Phase(name=str(i), available=not i, rates=r) for i, r in enumerate(rates)]
        model = qrgap.Model(demand_rate=5, holding_cost=1, secondary_fixed_cost=9, phases=phases)
        qrgap.compare(model.replace(primary_fixed_cost=2), tolerance=1e-15)
    for keys in ({"backorder_cost": 3}, {"fill_rate_target": 0.9, "primary_lead_time": 0.1}):
        qrgap.compare(model.replace(**keys), tolerance=1e-13, time_limit=0.5)
