"""`export`: the MDP, or a policy's chain, for other tools."""

from __future__ import annotations

from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem, family_of, record_of
from qrgap.io.formats.chain_formats import write_choices, write_generator, write_states
from qrgap.io.formats.documents import check_extension
from qrgap.io.formats.mdp_formats import write_drn, write_npz
from qrgap.io.writing.atomic import FilePath, atomic_path, check_writable
from qrgap.mdp.engine import MAX_ENTRIES, PolicyRun
from qrgap.mdp.engines import engine_for
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.optimal import optimum_view, solve
from qrgap.policies.text.caveats import which_policy

_MDP_WRITERS = {".npz": write_npz, ".drn": write_drn}
EXTENSIONS = (*_MDP_WRITERS, ".mtx", ".csv")


def export(
    model: AnySystem,
    path: FilePath,
    policy: Wanted | None = None,
    *,
    max_stock: int | None = None,
    unit_steps: bool = False,
) -> str:
    """Write the MDP or a policy's chain, and return a description of what was written.

    Parameters
    ----------
    model : Model or System
    path : path
        ``.npz`` is the uniformized MDP for pymdptoolbox, and ``.drn`` for Storm. ``.mtx`` is a
        policy's generator, and ``.csv`` its results by state.
    policy : policy, name or MethodResult, optional
        For ``.mtx`` and ``.csv``. By default the optimal one.
    max_stock : int, optional
        The MDP's stock ceiling, where the state is (stock, phase). By default a quarter above what
        the optimal policy needs.
    unit_steps : bool
        Build each action from single steps. The optimal average cost is the same, and the size is
        linear in the states.

    Returns
    -------
    str
        A description of what was written.

    Raises
    ------
    InputError
        If the file would hold more than 20 million probabilities or rates.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> written = qrgap.export(model, "small.npz")
    >>> import numpy
    >>> with numpy.load("small.npz") as file:
    ...     print(file["action_labels"][0])
    wait
    """
    family_of(model)
    extension, unit_steps = check_extension(path, EXTENSIONS), truth("unit_steps", unit_steps)
    check_writable(path)
    if extension not in _MDP_WRITERS:
        if max_stock is not None or unit_steps:
            raise InputError(
                f"A stock ceiling and unit steps shape the MDP, but {extension} holds one policy's "
                "chain. Leave them out, or write .npz or .drn."
            )
        chosen: Policy
        if policy is None or policy == "optimal":
            optimal = optimum_view(solve(model))
            chosen, which = optimal.policy, which_policy(optimal)
        else:
            chosen, which = resolve(model, policy), ""
        size = _export_chain(engine_for(model).run(chosen), path, extension)
        return " ".join(filter(None, (size, which, *record_of(model).assumptions)))
    if policy is not None:
        raise InputError(
            f"{extension} holds the whole MDP, and no policy. Leave the policy out, "
            "or write .mtx or .csv."
        )
    finite = optimum_view(solve(model)).finite_mdp(max_stock)
    mdp, ceiling, needed = finite.explicit(unit_steps), finite.ceiling, finite.needed
    with atomic_path(path) as draft:
        _MDP_WRITERS[extension](finite, mdp, draft)
    size = f"The MDP has {len(mdp.cell):,} states and {len(mdp.actions):,} actions"
    if ceiling is None:
        return " ".join([f"{size}.", *finite.notes, *record_of(model).assumptions])
    return (
        f"{size}, with stock up to {ceiling:,}. That suffices: the optimal policy needs {needed:,}."
    )


def _export_chain(run: PolicyRun, path: FilePath, extension: str) -> str:
    """Write a policy's chain as .mtx or .csv, and return a sentence on its size."""
    graph = run.graph()
    states = graph.states(graph.box.whole)
    if (entries := states + graph.most_edges(graph.box.whole)) > MAX_ENTRIES:
        raise LimitError(
            f"The policy's chain has {states:,} states and up to {entries:,} rates, and the limit "
            f"is {MAX_ENTRIES:,}. Count in larger units, such as packs."
        )
    chain, table = run.chain(), run.table()
    size = f"The chain has {states:,} states"
    if table.bands is not None:
        size += f", with stock from {chain.stocks[0]} to {chain.stocks[-1]:,}"
    if extension == ".mtx":
        write_generator(chain, path)
    elif table.bands is None:
        write_choices(chain, graph, table, path)
    else:
        write_states(chain, run.evaluation(), table.bands, path)
    return f"{size}."
