"""`evaluate` and `chain` for a policy in any form: itself, a name, or a method's result."""

from __future__ import annotations

from qrgap.ctmc.chain import Chain
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import Wanted, resolve


def evaluate(model: AnySystem, policy: Wanted) -> Evaluation:
    """Price any policy exactly.

    Parameters
    ----------
    model : Model, Network or System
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
    model : Model, Network or System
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
