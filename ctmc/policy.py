"""What a policy offers, and the one way in which any policy is bound to a system.

To *bind* a policy is to make it a function of one system's states. `Decisions` are the compact form
of a policy whose state is (stock, phase), where the *phase* is the supplier's state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeGuard, runtime_checkable

from numpy.typing import ArrayLike

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.decisions import Decisions, compact_table
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.ctmc.systems.model import Model, simple_model
from qrgap.ctmc.tables.grid import Points

# It takes many states just after an event, and returns each action's steps or units by name.
Chooser = Callable[[Points], Mapping[str, ArrayLike]]


@runtime_checkable
class Policy(Protocol):
    """What every policy offers, optimal or not. To write your own, use `FunctionPolicy`.

    Examples
    --------
    >>> import qrgap
    >>> isinstance(qrgap.QRPolicy(q1=5, q2=20, r1=3), qrgap.Policy)
    True
    """

    def decisions(self, model: Model) -> Decisions:
        """Return the policy's choices in `model`, or raise InputError if it does not fit."""
        ...


class RuleLevels(NamedTuple):
    """A (Q1,Q2,R1,R2) rule, by the levels that it orders up to and its reorder points."""

    primary_level: int
    primary_point: int
    secondary_level: int
    secondary_point: int
    top_up: bool


@dataclass(frozen=True)
class BoundPolicy:
    """A policy as it applies to one system."""

    choose: Chooser
    # Gives the policy in compact form without asking it in each state. It is called only if the
    # system is a model whose state is (stock, phase).
    decisions_in: Callable[[Model], Decisions] | None = None
    # By variable, about the highest value reached. The first range of states is sized by it.
    highest: Mapping[str, int] = field(default_factory=dict)
    lowest: Mapping[str, int] = field(default_factory=dict)  # Likewise, where it decides to act.
    # A stock that the policy is sure to reach. If that is past the limit, it is refused at once.
    surely_reaches: int = 0
    # A table, such as an optimal one, may have several closed classes if they cost the same.
    is_table: bool = False
    rule: RuleLevels | None = None  # If the policy is such a rule.


def bound_table(table: ActionTable) -> BoundPolicy:
    """Return the policy that looks up each state in `table`."""
    return BoundPolicy(table, highest=table.highest, lowest=table.lowest, is_table=True)


class BindablePolicy(ABC):
    """A policy that is not limited to a model whose state is (stock, phase)."""

    @abstractmethod
    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        """Return the policy as it applies to `system`, or raise InputError if it does not fit."""


def is_policy(value: object) -> TypeGuard[Policy]:
    """Return whether `value` is a `Policy`, in a tenth of the time that `isinstance` takes."""
    return hasattr(value, "decisions") and not isinstance(value, type)


def bind(system: AnySystem, policy: object) -> BoundPolicy:
    """Return any policy as it applies to `system`, or refuse what is no policy for it."""
    if isinstance(policy, BindablePolicy):
        return policy._bound_to(system)
    if is_policy(policy):
        if not isinstance(system, Model):
            raise wrong_policy(system, f"a {type(policy).__name__}, for a Model")
        model = simple_model(system, f"A {type(policy).__name__}")
        decisions = policy.decisions(model)
        return BoundPolicy(
            lambda points: compact_table(model, decisions)(points), lambda _: decisions
        )
    if hasattr(policy, "policy"):
        raise InputError(f"policy is a result ({type(policy).__name__}). Give its .policy.")
    raise wrong_policy(system, shown(policy))


def wrong_policy(system: AnySystem, given: str) -> InputError:
    """Return the refusal of a policy, described by `given`, with what would suit `system`."""
    return InputError(f"policy is {given}. {record_of(system).policy_advice}")
