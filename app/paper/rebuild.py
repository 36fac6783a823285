"""The steps of ``qrgap paper``, in order: the audit and its summary first, the slow parts after.

The paper is Shourabizadeh et al. (2023), and the *audit* sets its printed costs beside exact ones.
The slow parts are two studies: of the settings of its heuristic, Algorithm 1, and of up and down
times with other shapes than the exponential.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path

from qrgap.io.writing.atomic import write_text
from qrgap.io.writing.rows import write_rows
from qrgap.paper import findings, tables
from qrgap.validation.paper.audit import audit, infer
from qrgap.validation.paper.instances import INSTANCES, solve_instance
from qrgap.validation.paper.remarks import check_remarks
from qrgap.validation.paper.settings import run_settings
from qrgap.validation.paper.shapes import SHAPES, STUDIED, simulate_shape

_TABLES = (
    "audit",
    "inferred",
    "table2",
    "table3",
    "remarks",
    "heuristic-settings",
    "heuristic-runs",
    "non-markov",
)
_FIGURES = (*(f"figure{number}" for number in range(2, 8)), "heuristic-settings", "non-markov")


def file_names(image_format: str) -> list[str]:
    """Return the name of every file that `rebuild` writes."""
    figures = (f"{name}.{image_format}" for name in _FIGURES)
    return ["summary.txt", *(f"{name}.csv" for name in _TABLES), *figures]


def rebuild(
    folder: Path,
    image_format: str,
    seed: int,
    say: Callable[[str], None],
    progress: Callable[[str], None],
) -> None:
    """Write everything into `folder`, and `say` each part of the summary as soon as it is known.

    `seed` is for the simulations, and `progress` takes a line on the step under way.
    """

    def write(name: str, rows: Iterable[tables.Row]) -> None:
        listed = list(rows)
        header = list(listed[0])
        cells = [[row[key] for key in header] for row in listed]
        write_rows(folder / f"{name}.csv", header, lambda: cells, len(cells), say)

    solutions = {instance: solve_instance(instance) for instance in INSTANCES}
    audited, checks = audit(solutions), check_remarks(solutions)
    inferred = infer([entry.printed for entry in audited])
    say(summary := findings.summary(solutions, audited, inferred, checks))
    write("audit", tables.audit_rows(audited))
    write("inferred", tables.inferred_rows(inferred))
    write("table2", tables.table_2(solutions))
    write("table3", tables.table_3(solutions))
    write("remarks", tables.remark_rows(checks))

    runs, simulated = [], []
    for count, solved in enumerate(solutions.values(), 1):
        progress(f"Algorithm 1: instance {count} of {len(solutions)}")
        runs += run_settings(solved)
    write("heuristic-settings", settings := list(tables.setting_rows(runs, audited)))
    write("heuristic-runs", tables.run_rows(runs))
    for instance, shape in itertools.product(STUDIED, SHAPES):
        progress(f"simulating {instance} with {shape.kind} times")
        simulated += simulate_shape(solutions[instance], shape, seed)
    write("non-markov", tables.shape_rows(simulated, seed))
    say("\n" + (studies := findings.studies(settings, simulated)))
    details = findings.details(checks, settings, simulated)
    write_text(folder / "summary.txt", f"{summary}\n\n{studies}\n\n{details}\n")

    # matplotlib is slow to load, and the summary should not wait for it.
    from qrgap.paper.figures import Curves, figure_2, save, settings_figure, shapes_figure
    from qrgap.plots.canvas import own_settings

    with own_settings():
        extras = settings_figure(runs, audited), shapes_figure(simulated)
        figures = itertools.chain([figure_2()], Curves(solutions, audited).figures(), extras)
        for name, figure in zip(_FIGURES, figures, strict=True):
            progress(f"drawing {name}")
            save(figure, folder / f"{name}.{image_format}")
