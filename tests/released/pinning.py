"""Turn what a release gave into a pattern: how much of each value a later release must keep.

A number is kept unless a rule here frees it. Prose is free. So is whatever another correct method
could change: counts of work, the choice among tied policies, a box's size, relative values, and
what a local search or a simulation found.

Each rule is searched for in a value's place, such as "solve, plain/printed/policies/0/cost".
"""

import re
from collections.abc import Mapping

import pandas as pd
from released.patterns import is_sequence, items_of, type_of


def _any_of(*rules):
    return re.compile("|".join(rules)).search


# These have no underscore, but they serve the engines and no page for users mentions them.
_INTERNAL = {
    *("state_list", "exact", "is_simple", "later_keys", "cost_parts", "extended"),
    *("chooser", "chooser_in", "chooser_among", "check_fit", "check_variables"),
}
# These need not be there at all.
_is_optional = _any_of(
    # A certificate has these only where its proof needs them. The stored ones have each.
    r"proof.json/.*(values/low|optimal/values|boxes/\d+/(?!low|high))",
    # The number that GEXF gives to an edge.
    r"gexf/edges/\d+/id$",
)
# These must be there, with any value.
_is_free = _any_of(
    r"^(compare|simulate|doubt|store|best_in_class)[^,/]*/(?!printed/)(.*/)?model$",
    r"/(notes|generator|limited_by_rounding)$",
    # A run that is too short for its rare events has doubts, and no interval.
    r"(doubts|interval)$|non-markov.csv/\d+/\w+_(low|high)$",
    # The options that a local search gave a site's rule.
    r"/(rule/policy|new-sharing.toml)/(sites|by_site)/\w+/(?!site$|q1$|q2$|r1$)",
    # The peers other than HiGHS, which may not be installed.
    r"/peers/[02]/(?!name)",
    r"/boxes/\d+/(low|high)$",
)
# These keep their fields and their types, but not their values or their lengths.
_keeps_its_form = _any_of(
    # Versions, and counts of work.
    r"(version|iterations|evaluations|seconds|history)$|/best\w*/nodes$|^best_qr/nodes$|^progress$",
    # Relative values and what else proves a bound.
    r"/(relative_values?|values|lost_values|boxes)$",
    # What goes by the size of the box, or the order of its states.
    r"/(array|state|states|highest_stock|max_stock|where|cost_rates)$",
    r"\.npz$|mdp.json/(nodes|edges)$|^mdp system/(nodes|edges)$|^graph.* uniformized$",
    # An optimal policy or a best rule, which may be tied with another.
    r"/(optimal|mixture/\d+|mixed_with|solutions/\d+|sites/\w+|chosen)/(reorder_)?policy$",
    r"(best\w*|no_top_up|case\d|optimal)[/_](q1|q2|r1|r2|rule_case|policy|explanation)$",
    r"optimal.toml$|^optimal policies$|/split/policies$|proof.json/policies/\d+/policy$|/gaps$",
    # What a local search found.
    r"/rule$|new-sharing.toml$|/sharing_rule_\w+$|network-proof.json/policies$",
    r"(^|/)heuristic([_-].*)?$|/hedged$|/settings$",
    r"^store[^/]*/(printed/)?(pooled|lower_bound|room_price|price_bound)$|/pooled_\w+$",
    # What was simulated or drawn, and what a peer found.
    r"^simulate[^/]*/(printed/)?(cost|standard_error|policies|differences)$|path.csv$",
    r"/draws$|/chosen/(?!gap_at_estimates)|/non-markov.csv$|/peers/\d/(cost|difference)$",
)
_FREE_POLICIES = "heuristic", "best-qr"  # Among those given, these too keep only their form.
_is_unordered = _any_of(r"/(nodes|edges|mistakes|distribution)$|states.csv$|^state policy$")
_is_proved = _any_of(
    r"^(?!.*(explanation|explain|derivatives)).*"
    r"(/|optimal_|best_qr_|rule_|no_top_up_|excess_|alone_)(cost|gap)$"
)
_is_a_name = _any_of(
    r"/(format|kind|name|drug|code|site|factor|phase|supplier|event|outcome|verdict|status)$",
    r"/(id|source|target|method|column|found_by|\w+_buyer)$",
    r"/(names|phase_names|\w+_phases|events|varied|(id|source|target))/\d+$",
)

# The endings of two keys that hold the ends of a proved range.
_ENDS = [("lower_bound", "upper_bound"), ("lower_bound", "cost"), ("gap_low", "gap_high")]
# A range may come to be this much wider, and its ends may be rounded differently.
_WIDER, _ROUNDING = 1e-6, 1e-12
_PAPER_ROWS = 4  # Of each of its long tables, about this many are kept.


def _ends(low, high, place):
    """Return patterns for a proved range. It must meet the released one, and be about as narrow."""
    scale = max(abs(low), abs(high), 1)
    # A store's split is proved only to 1 part in 10,000.
    wider = scale * (1e-4 if "/split" in place else _WIDER)
    return [
        f"<from {low - wider:.9g} to {high + scale * _ROUNDING:.15g}>",
        f"<from {low - scale * _ROUNDING:.15g} to {high + wider:.9g}>",
    ]


def _ranges_among(fields, place):
    found = {}
    for key, low in fields.items():
        for low_end, high_end in _ENDS:
            other = key.removesuffix(low_end) + high_end
            high = fields.get(other)
            is_range = key.endswith(low_end) and type_of(low) == type_of(high) == "<number>"
            if is_range and key not in found:
                found[key], upper = _ends(low, high, place)
                if high_end != "cost":
                    found[other] = upper
    return found


def public_attributes(value):
    """Return the fields and methods that qrgap gave an object, by name."""
    kind = type(value)
    if not is_ours(kind):
        return {}
    inherited = {name for base in kind.__mro__ if not is_ours(base) for name in vars(base)}
    names = [name for name in dir(value) if name in vars(kind) or name not in inherited]
    public = [name for name in names if not name.startswith("_") and name not in _INTERNAL]
    return {name: getattr(value, name) for name in public if hasattr(value, name)}


def is_ours(kind):
    return kind.__module__.startswith("qrgap")


def _of_fields(value, place, form_only):
    attributes = public_attributes(value)
    fields = {f".{name}": inner for name, inner in attributes.items() if not callable(inner)}
    if isinstance(value, Mapping) and not place.endswith("/relative_values"):
        items = items_of(value)
        if place.endswith("/distribution"):
            items = {state: chance for state, chance in items.items() if chance and not form_only}
        fields |= items
    ranges, found = _ranges_among(fields, place), {}
    for key, inner in fields.items():
        within = f"{place}/{key.removeprefix('.')}"
        if _is_optional(within):
            continue
        found[key] = pattern_of(inner, within, form_only)
        if key in ranges and found[key] not in ("<number>", "<anything>"):
            found[key] = ranges[key]
    return found or "<anything>"


def _is_never_reached(element):
    return isinstance(element, dict) and element.get("probability") == 0


def _of_elements(value, place, form_only):
    if place.endswith("_bounds") and not form_only:
        return _ends(*value, place)
    if place.startswith("paper/") and not form_only:
        rows = value[:: len(value) // _PAPER_ROWS]
        return {"<some>": [pattern_of(row, f"{place}/{i}") for i, row in enumerate(rows)]}
    patterns = [
        pattern_of(each, f"{place}/{index}", form_only or _is_never_reached(each))
        for index, each in enumerate(value)
    ]
    if not form_only and not _is_unordered(place):
        return patterns
    distinct = {repr(each): each for each in patterns}
    return {"<some>": list(distinct.values())}


def pattern_of(value, place, form_only=False):
    """Return the pattern to which later releases are held, in place of `value`."""
    if _is_free(place):
        return "<anything>"
    label = value.get("name") if isinstance(value, dict) else getattr(value, "name", None)
    is_free_policy = re.search(r"/policies/\d+$", place) and str(label).startswith(_FREE_POLICIES)
    form_only = bool(form_only or is_free_policy or _keeps_its_form(place))
    if isinstance(value, pd.DataFrame):
        return {"<frame>": _of_elements(value.to_dict("records"), place, form_only)}
    if is_sequence(value) and not public_attributes(value):
        return _of_elements(value, place, form_only)
    kind = type_of(value)
    if kind == "<anything>":
        return _of_fields(value, place, form_only)
    if form_only or (kind == "<text>" and not _is_a_name(place)):
        return kind
    if kind != "<number>":
        return bool(value) if kind == "<boolean>" else str(value)
    return _of_number(float(value), place)


def _of_number(value, place):
    short = float(f"{value:.6g}")
    if value == short:
        return int(short) if short.is_integer() else short
    return float(f"{value:.12g}") if _is_proved(place) else f"<about {value:.9g}>"
