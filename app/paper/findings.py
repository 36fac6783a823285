"""The findings in words. Every number is computed here, and what is inferred stands apart.

They concern Shourabizadeh et al. (2023), whose own rules and costs are called *printed*. A *rule*
is a (Q1,Q2,R1) policy, and its *true gap* is its exact cost over the optimal cost, less 1.
`audited` has each printed entry with that gap, `inferred` has what reproduces its cost, and
`checks` are tests of the paper's remarks. One study varies the *settings* of its heuristic,
Algorithm 1, and the other simulates up and down times of other *shapes* than the exponential.
"""

from __future__ import annotations

import collections
import statistics
import textwrap

from qrgap.ctmc.numerics.formatting import table
from qrgap.paper.tables import Row
from qrgap.validation.paper import audit
from qrgap.validation.paper.audit import Audited, Inferred
from qrgap.validation.paper.instances import METHODS, Solutions, true_gap
from qrgap.validation.paper.remarks import Check
from qrgap.validation.paper.settings import Setting
from qrgap.validation.paper.shapes import STUDIED, YEARS, Simulated


def _section(title: str, points: list[str]) -> str:
    wrapper = textwrap.TextWrapper(96, "- ", "  ")
    return "\n".join([title, *map(wrapper.fill, points)])


def _printed_gaps(audited: list[Audited]) -> str:
    """Return a table of the printed rules' true gaps, by method."""
    rows = [["Printed rules", "Optimal", "Mean true gap", "Median", "Largest"]]
    for method in ("optimal", *METHODS):
        gaps = [true_gap(e.gap) for e in audited if e.printed.method == method]
        spread = statistics.fmean(gaps), statistics.median(gaps), max(gaps)
        rows.append([method, str(gaps.count(0)), *(f"{g:,.2%}" for g in spread)])
    return table(rows)


def _shown(solutions: Solutions, audited: list[Audited], checks: list[Check]) -> list[str]:
    """Return the findings that computation shows, a point each."""
    reached = sum(s.gaps["optimal"].gap == 0 and s.rule().q1 == 1 for s in solutions.values())
    optima = [entry for entry in audited if entry.printed.method == "optimal"]
    below = [entry for entry in optima if entry.below_optimum]
    first = below[0]
    of_below = collections.Counter(entry.verdict for entry in below)
    exact = []
    for case in (1, 2, 3):
        verdicts = [e.verdict for e in audited if e.printed.method == f"case{case}"]
        exact.append(f"{verdicts.count(audit.EXACT)} of {len(verdicts)} in Case {case}")
    failed = sorted({check.remark for check in checks if not check.supported})
    of_failures = ""
    if failed:
        of_failures = f" The others test parts of Remarks {', '.join(map(str, failed))}."
    return [
        f"On {reached} of {len(solutions)} instances, a rule with Q1 = 1 is optimal among all "
        "policies.",
        f'{len(below)} of the {len(optima)} printed "optimal" costs lie below the proved optimum, '
        f"so no policy reaches them. At {first.printed.instance}, the rule {first.printed.rule} is "
        f"printed at {first.printed.cells['cost']} and costs {first.gap.cost:.4f}. The optimum is "
        f"{first.optimal.cost:.4f}, at {solutions[first.printed.instance].rule()}.",
        f'In audit.csv, {of_below[audit.BELOW_OPTIMUM]} of those have the verdict "'
        f'{audit.BELOW_OPTIMUM}", and {of_below[audit.EXACT]} has "{audit.EXACT}": it is within '
        "one unit of its last digit.",
        f"Table 2's costs that are exact: {', '.join(exact)}.",
        f"Of {len(checks)} tests of Remarks 1 to 10, the exact optima pass "
        f"{sum(check.supported for check in checks)}.{of_failures}",
    ]


def _inferred(inferred: list[Inferred], audited: list[Audited]) -> list[str]:
    """Return the points on how the printed costs were probably computed."""
    counts = collections.Counter(entry.source for entry in inferred)
    naive = [entry for entry in inferred if entry.printed.method == "naive"]
    matched = sum(entry.source in (audit.AS_PRINTED, audit.SLIP) for entry in naive)
    points = [
        f"Of {len(inferred)} entries, {counts[audit.AS_PRINTED]} follow from the "
        f"appendices as printed, and {counts[audit.SLIP]} more with λ/(λ+α) for λ/(λ+μ) in "
        f"equation 42 or 119. {counts[audit.COPY]} repeat another instance, and "
        f"{counts[audit.UNEXPLAINED]} are unexplained.",
        f"These counts take the naive R1 to be 1, where 0 is printed: {matched} of {len(naive)} "
        "naive costs then match.",
    ]
    copies = [entry.printed for entry in inferred if entry.source == audit.COPY]
    return points + [
        f"The printed optimum of {entry.printed.instance}, with a true gap of "
        f"{true_gap(entry.gap):.1%}, is one of the repeats."
        for entry in audited
        if entry.printed.method == "optimal" and entry.printed in copies
    ]


def summary(
    solutions: Solutions, audited: list[Audited], inferred: list[Inferred], checks: list[Check]
) -> str:
    """Return the short summary of the audit."""
    return "\n\n".join(
        (
            "Shourabizadeh, Kundakcioglu, Bozkir, Tufekci and Henry (2023), recomputed.\n"
            "An instance is (K/h, μ, λ, α).",
            _section("Shown by computation", _shown(solutions, audited, checks)),
            _printed_gaps(audited),
            _section("Inferred, not shown", _inferred(inferred, audited)),
        )
    )


def studies(settings: list[Row], simulated: list[Simulated]) -> str:
    """Return the short summary of the two studies."""
    exact = [r["mean_gap"] for r in settings if r["objective"] == "exact" and r["unit_step"]]
    default = next(row for row in settings if Setting()._asdict().items() <= row.items())
    others = [each for each in simulated if each.shape.kind != "exponential"]
    ratios = [e.cost.cost / e.exponential_cost for e in others if e.method == "optimal"]
    excesses = [each.excess for each in others if each.excess]
    intervals = [excess.interval for excess in excesses if excess.interval]
    dearer, cheaper = sum(i[0] > 0 for i in intervals), sum(i[1] < 0 for i in intervals)
    points = [
        f"Algorithm 1, reconstructed, has a mean gap of {default['mean_gap']:.2%} and a largest of "
        f"{default['largest_gap']:.2%} with qrgap's defaults. The paper does not state its "
        f"settings. Over {len(exact)} choices of the start, the first step and p, the mean is from "
        f"{min(exact):.2%} to {max(exact):.2%}.",
        f"Simulated on {len(STUDIED)} instances with other up and down times of the same means, "
        f"the rule that is optimal for exponential times costs about {min(ratios):.1f} to "
        f"{max(ratios):.1f} times its exponential cost. Of {len(excesses)} comparisons with "
        f"the naive and traditional rules, 95% intervals show it cheaper in {dearer} and dearer in "
        f"{cheaper}, and {len(excesses) - dearer - cheaper} are undecided.",
    ]
    return _section("Beyond the paper", points)


def _remarks(checks: list[Check]) -> str:
    """Return the outcome of each test of a remark, with any counterexample."""
    lines = ["Remarks 1 to 10. Each test is qrgap's reading of the paper's prose."]
    for check in checks:
        lines.append(
            f"{check.remark:2}. {check.claim}: {check.passed} of {check.trials}, where the remark "
            f"needs {check.needs}. {'Supported' if check.supported else 'Not supported'}."
        )
        if check.counterexample:
            lines.append(f"    Counterexample: {check.counterexample}.")
    return "\n".join(lines)


def _settings(settings: list[Row]) -> str:
    """Return a table of Algorithm 1's gaps under each setting."""
    gaps, counts = ("mean_gap", "median_gap", "largest_gap"), ("optimal", "same_as_printed")
    rows = [[key.replace("_", " ") for key in (*Setting._fields, *gaps, *counts)]]
    for row in settings:
        figures = *(f"{row[key]:,.2%}" for key in gaps), *(str(row[key]) for key in counts)
        rows.append([*(str(row[key]) for key in Setting._fields), *figures])
    return "Algorithm 1, reconstructed: true gaps over all instances.\n" + table(rows, 5)


def _shapes(simulated: list[Simulated]) -> str:
    """Return a table of the simulated costs, by instance and shape."""
    rows: dict[tuple[str, ...], list[str]] = collections.defaultdict(list)
    for each in simulated:
        estimate = each.excess or each.cost
        sides = [abs(end - estimate.cost) for end in estimate.interval or ()]
        reach = f"± {max(sides):.2f}" if sides else "± ?"
        key = str(each.instance), each.shape.kind, f"{each.shape.cv:g}"
        rows[key].append(f"{estimate.cost:{'+' if each.excess else ''}.2f} {reach}")
    header = ["Instance", "Times", "cv", *dict.fromkeys(each.method for each in simulated)]
    return (
        f"Simulation over {YEARS:,} years: the cost of the rule that is optimal for exponential "
        "times,\nand each other rule's excess over it, with 95% intervals (? where the run gives "
        "none).\n" + table([header, *([*key, *cells] for key, cells in rows.items())], 3)
    )


def details(checks: list[Check], settings: list[Row], simulated: list[Simulated]) -> str:
    """Return the remarks and the two studies in full."""
    return "\n\n".join((_remarks(checks), _settings(settings), _shapes(simulated)))
