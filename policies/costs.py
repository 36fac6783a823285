"""`evaluate` and `chain` for a policy in any form: itself, a name, or a method's result."""

from __future__ import annotations

from qrgap.ctmc.ladder import chain as chains
from qrgap.ctmc.ladder import evaluation
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.policies.named import Wanted, resolve


def evaluate(model: Model, policy: Wanted) -> evaluation.Evaluation:
    """Price any policy exactly.

    Parameters
    ----------
    model : Model
    policy : policy, name or MethodResult
        A name is one such as "optimal", "best-qr" or "heuristic:step=5".

    Returns
    -------
    Evaluation
        The long-run cost, its parts, and the distribution of stock.

    Raises
    ------
    InputError
        If the policy does not fit the model, or has several recurrent classes.
    """
    return evaluation.evaluate(model, resolve(checked_model(model), policy))


def chain(model: Model, policy: Wanted) -> chains.Chain:
    """Return the continuous-time Markov chain of a policy.

    Parameters
    ----------
    model : Model
    policy : policy, name or MethodResult
        As for `evaluate`.

    Returns
    -------
    Chain
        Its `states`, its sparse `generator`, and the `cost_rates` of its states.
    """
    return chains.chain(model, resolve(checked_model(model), policy))
