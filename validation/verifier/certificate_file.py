"""A whole certificate: pass each claim to its proof, and say in words what is proved.

A certificate claims bounds on the optimal cost and on some policies' costs, and gives the relative
values W of the states that prove each. A *hospital* is one site that holds stock, and a *phase* is
a state of its primary supplier. The *paper's model* is a hospital whose state is just (stock,
phase), with demand for single units that is always served at once. W comes *by state*, or for the
paper's model *by columns*, one of stocks for each phase. A *cover* proves a bound on all (Q1,Q2,R1)
rules, which are reorder policies with three parameters. The *target* is a least fill rate, and the
*allowed loss* is the units that it lets be lost per unit of time.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from qrgap.validation.verifier.backorders import restate_model
from qrgap.validation.verifier.core import (
    CertifiedPolicy,
    Claims,
    ExactSystem,
    ExactValues,
    Interval,
    check_optimum,
    check_policy,
    cost_bounds,
    follow_rows,
    lower_bound,
    shown,
)
from qrgap.validation.verifier.hospital import (
    ExactHospital,
    counting_lost_units,
    loss_allowed_by_target,
    lower_bound_under_target,
)
from qrgap.validation.verifier.model_keys import ExactModel, StatedRule, read_rule
from qrgap.validation.verifier.network import ExactNetwork
from qrgap.validation.verifier.paper_model import (
    ColumnValues,
    column_cost_bounds,
    column_lower_bound,
    orders_of_rule,
    read_column_values,
    read_orders,
)
from qrgap.validation.verifier.reading import (
    FORMAT,
    VERSION,
    Json,
    expect,
    read_amount,
    read_list,
    read_number,
    read_pair,
    read_policy_rows,
    read_state_values,
    read_table,
    read_text,
    read_typed,
)
from qrgap.validation.verifier.rule_cover import RuleCover
from qrgap.validation.verifier.tables import ListedSystem

CLAIM_KEYS = "lower_bound upper_bound optimal policies values"

NOTE_ON_NAMES = "The policies' names are only labels, and are not checked."
NOTE_ON_NUMBERS = "Each number in the file is read as the nearest double-precision value."
NOTE_ON_TABLES = (
    "All this is proved only for the tables in the file, within these ranges. With wider ranges "
    "the optimum may cost less.\n"
    "Not proved: that the tables are your system, or that a policy is the best of its class.\n"
    f"{NOTE_ON_NUMBERS} {NOTE_ON_NAMES}"
)
NOTE_ON_RULES = (
    f"Not proved: that a rule is the best rule, beyond what its gap shows. {NOTE_ON_NAMES}"
)
NOTE_ON_SITES = (
    "Not proved: what the sites cost alone, or that no sharing rule costs less than one here. "
    f"{NOTE_ON_NAMES}"
)
NOTE_ON_MODEL = f"{NOTE_ON_NUMBERS} Check that the model above is yours."
NOTE_ON_STARTS = (
    "The cost of a policy that is given as a table of states is proved for a start at stock 1, in "
    "any phase, and not from other starts."
)
NOTE_ON_LEAD_TIMES = (
    "A supplier with a random lead time has at most one order in transit. That time is {}."
)
NOTE_ON_PHASES = (
    "The optimal policy knows the supplier's phase. "
    "If you cannot know it, a gap may overstate your saving."
)


def verify(certificate: Json) -> list[str]:
    """Return the claims of a parsed certificate in words, once every one of them is proved."""
    file = CertificateFile(certificate)
    file.system.check_assumptions()
    allowed_loss = loss_allowed_by_target(file.model) if file.model and file.has_target else None
    optimum = check_optimum(file.claims, file.prove_lower_bound(), allowed_loss)
    report = [file.heading(), *file.optimum_in_words()]
    for policy in file.claims.policies:
        report += check_policy(policy, optimum, allowed_loss)
    rules = [(rule, p.cost[1]) for rule, p in file.rules if p.is_feasible(allowed_loss)]
    for cover in file.covers:
        cover.prove(optimum[0], allowed_loss)
        report += cover.report(rules, optimum)
    return report + file.notes()


def read_version(certificate: Json) -> int:
    """Return the file's version, or refuse another format or a version that is not known."""
    name = read_typed("the file", certificate, dict).get("format")
    expect(name == FORMAT, "format", name, shown(FORMAT))
    version = read_number("version", certificate.get("version"))
    expect(version in (1, 2, VERSION), "version", version, f"1 to {VERSION} for this verifier")
    return int(version)


class CertificateFile:
    """A certificate that is read in full. Reading it proves nothing yet.

    `keys` is the parsed JSON. `model` has a hospital's inputs, and is None for any other `system`.
    `values` is the W of the lower bound, which under a target charges `lost_unit_price` for each
    lost unit.
    """

    def __init__(self, keys: Json) -> None:
        self.keys, self.version = keys, read_version(keys)
        self.system = self.read_system()
        self.model = self.system.model if isinstance(self.system, ExactHospital) else None
        self.has_target = bool(self.model and self.model.target)
        self.has_policy_by_state = False
        self.rules: list[tuple[StatedRule, CertifiedPolicy]] = []  # Those among `policies`.
        self.values = self.read_values(keys["values"])
        self.claims = Claims(
            read_number("lower_bound", keys["lower_bound"]),
            read_number("upper_bound", keys["upper_bound"]),
            self.read_optimal(),
            list(map(self.read_named_policy, read_typed("policies", keys["policies"], list))),
        )
        self.lost_unit_price = read_amount("lost_unit_price", keys.get("lost_unit_price", 0))
        self.covers = []
        if self.model and "rules" in keys:
            read_claim = partial(read_table, required="rules rules_lower_bound")
            more = read_list("more_rules", keys.get("more_rules", []), read_claim)
            self.covers = [RuleCover(claim, self.model) for claim in (keys, *more)]

    def read_system(self) -> ExactSystem:
        """Return the system: one listed in tables, a network of sites, or a hospital.

        Refuse a file that lacks a key which goes with that kind, or has one which does not.
        """
        keys = self.keys
        if self.version > 1 and "system" in keys:
            read_table("the file", keys, f"format version system {CLAIM_KEYS}")
            return ListedSystem(keys["system"])
        required, optional = f"format version model {CLAIM_KEYS}", ""
        if "sites" in read_typed("model", keys.get("model", {}), dict) and self.version > 1:
            read_table("the file", keys, required)
            return ExactNetwork(keys["model"])
        if self.version > 1 and any("rules" in key for key in keys):
            required, optional = f"{required} rules rules_lower_bound", "more_rules"
        read_table("the file", keys, required, f"{optional} lost_unit_price")
        model = ExactModel(keys["model"], self.version)
        if model.target:
            required += " lost_unit_price"
        read_table("the file", keys, required, optional)
        return restate_model(model)

    def read_values(self, entry: Json) -> ColumnValues | ExactValues:
        """Return a W, which the paper's model may have by columns, and any system by state."""
        has_columns = self.model is not None and self.model.is_paper_model
        if has_columns and (self.version == 1 or "states" not in read_typed("values", entry, dict)):
            return read_column_values(entry)
        return read_state_values(self.system, entry)

    def read_optimal(self) -> list[tuple[Fraction, CertifiedPolicy]]:
        """Return the one or two policies under "optimal", each with its share of the time."""
        if self.has_target:
            required, optional = "policy lost_values", "values mixed_with"
        else:
            required, optional = "policy", "values"
        first = read_table("optimal", self.keys["optimal"], required, optional)
        if "mixed_with" not in first:
            return [(Fraction(1), self.read_policy(first))]
        second = read_table("mixed_with", first["mixed_with"], f"{required} values share")
        given = read_number("share", second["share"])
        share = Fraction(expect(0 <= given <= 1, "share", given, "from 0 to 1"))
        return [(1 - share, self.read_policy(first)), (share, self.read_policy(second))]

    def read_named_policy(self, item: Json) -> CertifiedPolicy:
        """Return an entry of "policies", and note it in `rules` if it is a (Q1,Q2,R1) rule."""
        optional = "gap_bounds lost_values" if self.has_target else "gap_bounds"
        entry = read_table("a policy", item, "name policy cost_bounds values", optional)
        read_text("a policy's name", entry["name"])
        policy = self.read_policy(entry)
        if self.model and entry["policy"].get("kind") == "qr":
            self.rules.append((read_rule(self.model, entry["policy"]), policy))
        return policy

    def read_policy(self, entry: dict[str, Json]) -> CertifiedPolicy:
        """Return a policy's claimed bounds, with the functions that will prove them.

        Its cost is proved by its own "values", or else by the optimum's. "lost_values" is the W
        that bounds the units which it loses per unit of time.
        """
        values = self.read_values(entry["values"]) if "values" in entry else self.values
        policy = read_typed("policy", entry["policy"], dict)
        claims = {key: read_pair(key, entry[key]) for key in entry if key.endswith("_bounds")}
        if isinstance(values, ExactValues):
            self.has_policy_by_state = True
            kind, prove_cost = proof_by_state(self.system, policy, values)
        else:
            assert self.model is not None
            kind, prove_cost = proof_by_columns(self.model, policy, values)
        prove_lost = None
        if self.model and "lost_values" in entry:
            lost_values = read_state_values(self.system, entry["lost_values"])
            _, prove_lost = proof_by_state(counting_lost_units(self.model), policy, lost_values)
        label = f"{kind} named {shown(entry['name'])}" if "name" in entry else "optimal"
        return CertifiedPolicy(label, prove_cost, prove_lost, claims)

    def prove_lower_bound(self) -> Fraction:
        """Return a cost that no policy beats, or with a target, no policy that meets it."""
        if not isinstance(self.values, ExactValues):
            assert self.model is not None
            return column_lower_bound(self.model, self.values)
        if self.model and self.has_target:
            return lower_bound_under_target(self.model, self.lost_unit_price, self.values)
        return lower_bound(self.system, self.values)

    def heading(self) -> str:
        """Return the report's first line, which says what system the claims are about."""
        if isinstance(self.system, ListedSystem):
            return f"System: {json.dumps(self.system.summary)}"
        return f"Model: {json.dumps(self.keys['model'])}"

    def optimum_in_words(self) -> list[str]:
        lower, upper = self.claims.lower_bound, self.claims.upper_bound
        any_policy, optimal = "no policy", 'the policy under "optimal"'
        if len(self.claims.optimal) > 1:
            share = self.keys["optimal"]["mixed_with"]["share"]
            optimal += f", with a share {share} of the time under its other policy,"
        if self.has_target:
            any_policy += " that meets the fill rate target"
            optimal += " meets the fill rate target and"
        return [
            f"Proved: {any_policy} costs less than {lower}.",
            f"Proved: {optimal} costs at most {upper}.",
        ]

    def notes(self) -> list[str]:
        """Return what the proof takes for granted, and what it leaves open."""
        if isinstance(self.system, ExactNetwork):
            model, last_note = self.system.supply, f"{NOTE_ON_SITES}\n{NOTE_ON_MODEL}"
        elif self.model is None:
            return [NOTE_ON_TABLES]
        elif self.covers:
            model, last_note = self.model, NOTE_ON_MODEL
        else:
            model, last_note = self.model, f"{NOTE_ON_RULES}\n{NOTE_ON_MODEL}"
        notes = []
        availability = [model.available[e] for e in model.recurring]
        if len(set(availability)) < len(availability) and self.claims.policies:
            notes.append(NOTE_ON_PHASES)
        if model.lead_times and model.stages == 1:
            notes.append(NOTE_ON_LEAD_TIMES.format("exponential"))
        elif model.lead_times:
            law = f"Erlang with {model.stages:,} stages, which are seen"
            notes.append(NOTE_ON_LEAD_TIMES.format(law))
        if self.has_policy_by_state:
            notes.append(NOTE_ON_STARTS)
        return [*notes, last_note]


def proof_by_state(
    system: ExactSystem, policy: dict[str, Json], values: ExactValues
) -> tuple[str, Callable[[], Interval]]:
    """Read a policy. Return its kind in words, and a function that bounds its cost."""
    if isinstance(system, ExactHospital) and policy.get("kind") == "qr":
        rule = read_rule(system.model, policy)
        return str(rule), lambda: cost_bounds(system, system.follow_rule(rule), values)
    if isinstance(system, ExactNetwork) and policy.get("kind") == "sharing":
        sharing = system.read_sharing_rule(policy)
        kind = f"the sharing rule {json.dumps(policy['sites'])}"
        return kind, lambda: cost_bounds(system, sharing, values)
    rows = read_policy_rows(system, policy)
    return "the table of states", lambda: cost_bounds(system, follow_rows(system, rows), values)


def proof_by_columns(
    model: ExactModel, policy: dict[str, Json], values: ColumnValues
) -> tuple[str, Callable[[], Interval]]:
    """Read a policy of the paper's model. Return its kind, and a function that bounds its cost."""
    if policy.get("kind") == "qr":
        rule = read_rule(model, policy)
        kind, orders = str(rule), orders_of_rule(model, rule)
    else:
        kind, orders = "the table", read_orders(policy)
    return kind, lambda: column_cost_bounds(model, orders, values)
