"""Seeded models, and oracles that restate the model's definition and share no code with qrgap.

An oracle reads only a model's keys. A *controller* is a function of (stock, phase name, whether
the event was a recovery) that returns None to wait, or (stock to order up to, supplier).
"""

from support.definition import Definition, controller_of, rule_controller
from support.enumeration import case_of, rule_costs
from support.exact import Exact, exact, recurrent_classes
from support.models import (
    EDGE_CASES,
    FULL,
    NUMBER_KEYS,
    REFERENCE,
    close,
    paper_model,
    random_model,
    random_rule,
    random_table,
    seeds,
)
from support.optima import brute_force, linear_program, toolbox_optimum
from support.ranges import ample_rule_costs, ample_stock, sufficient_stock

__all__ = [
    "EDGE_CASES",
    "FULL",
    "NUMBER_KEYS",
    "REFERENCE",
    "Definition",
    "Exact",
    "ample_rule_costs",
    "ample_stock",
    "brute_force",
    "case_of",
    "close",
    "controller_of",
    "exact",
    "linear_program",
    "paper_model",
    "random_model",
    "random_rule",
    "random_table",
    "recurrent_classes",
    "rule_controller",
    "rule_costs",
    "seeds",
    "sufficient_stock",
    "toolbox_optimum",
]
