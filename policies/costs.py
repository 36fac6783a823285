"""The cost and the chain of a policy in any form: itself, a name, or a method's result."""

from __future__ import annotations

from qrgap.ctmc.chain import Chain
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import Wanted, resolve, resolve_rule
from qrgap.policies.paper import corrected, printed


def evaluate(model: AnySystem, policy: Wanted) -> Evaluation:
    """Find the exact long-run cost of any policy.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
    policy : policy, name or MethodResult
        A name is one such as "optimal", "best-qr" or "heuristic:step=5".

    Returns
    -------
    Evaluation
        The long-run cost, its parts, and the distribution of the states.

    Raises
    ------
    InputError
        If the policy does not fit the model, or has several recurrent classes.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> round(qrgap.evaluate(model, qrgap.QRPolicy(q1=5, q2=20, r1=3)).cost, 4)
    13.5646
    """
    return engine_for(model).run(resolve(model, policy)).evaluation()


def chain(model: AnySystem, policy: Wanted) -> Chain:
    """Return the continuous-time Markov chain of a policy.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
    policy : policy, name or MethodResult
        As for `evaluate`.

    Returns
    -------
    Chain
        Its `states`, its sparse `generator`, and the `cost_rates` of its states.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.chain(model, qrgap.QRPolicy(q1=5, q2=20, r1=3)).generator.shape
    (40, 40)
    """
    return engine_for(model).run(resolve(model, policy)).chain()


def closed_form_cost(model: Model, rule: Wanted) -> float:
    """Return a rule's cost by the paper's closed forms, corrected, without building its chain.

    It covers all three Cases of the paper's model, for any positive μ and α, equal or not.

    Parameters
    ----------
    model : Model
        With the paper's five keys only.
    rule : QRPolicy, name or MethodResult

    Returns
    -------
    float

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> round(qrgap.closed_form_cost(model, qrgap.QRPolicy(q1=1, q2=30, r1=0)), 4)
    12.4271
    """
    return corrected.closed_form_cost(model, resolve_rule(model, rule))


def printed_cost(model: Model, rule: Wanted, *, slip: bool = False) -> float:
    """Return what the paper's closed forms give as printed. Often this is not the rule's cost.

    Parameters
    ----------
    model, rule
        As for `closed_form_cost`.
    slip : bool
        Put λ/(λ+α) for λ/(λ+μ) in equation 42 and the last term of 43 (Case 2, μ < α), and in the
        (Q1 + R1) bracket of equation 119 (Case 3, μ > α). That is not in the paper: it is inferred
        from its tables.

    Returns
    -------
    float

    Notes
    -----
    The formulas are model-transcribed, and agree with the typeset article. Equations 50, 77, 80 and
    115 are computed in their equivalent forms 49, 76, 119 and 114, and 44 is used for 45.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> round(qrgap.printed_cost(model, qrgap.QRPolicy(q1=1, q2=30, r1=0)), 3)  # It costs 12.427.
    11.9
    """
    return printed.printed_cost(model, resolve_rule(model, rule), slip=slip)
