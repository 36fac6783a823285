"""`export`: the MDP, or a policy's chain, for other tools."""

from __future__ import annotations

from qrgap.ctmc.decisions import Policy, decisions_of
from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.files.documents import check_extension
from qrgap.mdp.ladder.explicit import MAX_ENTRIES, explicit_mdp
from qrgap.policies.ceiling import highest_stock, stock_ceiling
from qrgap.policies.costs import chain, evaluate
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.optimal import solve
from qrgap.writing.atomic import FilePath, atomic_path, check_writable
from qrgap.writing.chain_formats import write_generator, write_states
from qrgap.writing.mdp_formats import write_drn, write_npz

_MDP_WRITERS = {".npz": write_npz, ".drn": write_drn}
EXTENSIONS = (*_MDP_WRITERS, ".mtx", ".csv")


def export(
    model: Model,
    path: FilePath,
    policy: Wanted | None = None,
    *,
    max_stock: int | None = None,
    unit_steps: bool = False,
) -> str:
    """Write the MDP or a policy's chain, and return a description of what was written.

    Parameters
    ----------
    model : Model
    path : path
        ``.npz`` is the uniformized MDP for pymdptoolbox, and ``.drn`` for Storm. ``.mtx`` is a
        policy's generator, and ``.csv`` its results by state.
    policy : policy, name or MethodResult, optional
        For ``.mtx`` and ``.csv``. By default the optimal one.
    max_stock : int, optional
        The MDP's stock ceiling. By default a quarter above what the optimal policy needs.
    unit_steps : bool
        Build each order from steps of one unit. The optimal average cost is the same, and the
        size is linear in the ceiling instead of quadratic.

    Raises
    ------
    InputError
        If the file would hold more than 20 million probabilities or rates.
    """
    checked_model(model)
    extension, unit_steps = check_extension(path, EXTENSIONS), truth("unit_steps", unit_steps)
    check_writable(path)
    if extension not in _MDP_WRITERS:
        if max_stock is not None or unit_steps:
            raise InputError(
                f"A stock ceiling and unit steps shape the MDP, but {extension} holds one policy's "
                "chain. Leave them out, or write .npz or .drn."
            )
        wanted = "optimal" if policy is None else policy
        return _export_chain(model, resolve(model, wanted), path, extension)
    if policy is not None:
        raise InputError(
            f"{extension} holds the whole MDP, and no policy. Leave the policy out, "
            "or write .mtx or .csv."
        )
    optimal = solve(model)
    ceiling = stock_ceiling(optimal, max_stock)
    mdp = explicit_mdp(model, ceiling, unit_steps)
    with atomic_path(path) as draft:
        _MDP_WRITERS[extension](model, mdp, draft)
    return (
        f"The MDP has {len(mdp.stock):,} states and {len(mdp.actions):,} actions, with stock up to "
        f"{ceiling:,}. That suffices: the optimal policy needs {highest_stock(optimal):,}."
    )


def _export_chain(model: Model, policy: Policy, path: FilePath, extension: str) -> str:
    decisions, phases = decisions_of(model, policy), model.all_phases
    falls = 1 + (model.expiry_rate > 0)
    entries = decisions.top * sum(1 + falls + len(phase.rates) for phase in phases)
    states = decisions.top * len(phases)
    if entries > MAX_ENTRIES:
        raise LimitError(
            f"The policy's chain has {states:,} states and up to {entries:,} rates, and the limit "
            f"is {MAX_ENTRIES:,}. Count stock in larger units, such as packs."
        )
    written = chain(model, policy)
    if extension == ".mtx":
        write_generator(written, path)
    else:
        write_states(written, evaluate(model, policy), decisions, path)
    stocks = written.stocks
    return f"The chain has {states:,} states, with stock from {stocks[0]} to {stocks[-1]:,}."
