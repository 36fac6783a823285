"""The drift and the Bellman operator, one state and one choice at a time, in exact fractions."""

from fractions import Fraction

import numpy as np

from support.definition import Definition


def random_values(model, seed, levels, pairs=False):
    """Return arbitrary W by [level, phase], of any scale. `pairs` makes it double-double."""
    rng = np.random.default_rng(seed)
    shape = (levels + 1, len(model.phase_names))
    values = rng.normal(size=shape).cumsum(axis=0) * rng.choice([0.1, 3, 3, 100])
    values += rng.choice([0, 0, 1e9])
    return values + 1j * values * rng.uniform(-1, 1, shape) * 2.0**-55 if pairs else values


def by_state(model, array):
    """Return an array by [level, phase] as fractions by (stock, phase name)."""
    return {
        (level - model.allow_empty, name): Fraction(number.real) + Fraction(number.imag)
        for level, row in enumerate(array.tolist()[1:], 1)
        for name, number in zip(model.phase_names, row, strict=True)
    }


def _drifts(spec, values, point_value):
    return {
        state: spec.keeping * state[0]
        + sum(rate * (point_value(*point) - value) for rate, point in spec.events(*state))
        for state, value in values.items()
    }


def _choice_value(spec, values, stock, phase, choice):
    rest, cost = spec.outcome(stock, choice)
    return cost + values[rest, phase]


def policy_drifts(model, controller, values):
    """Return b at each state of `values` when `controller` decides."""
    spec = Definition(model)

    def chosen(stock, phase, recovered):
        return _choice_value(spec, values, stock, phase, controller(stock, phase, recovered))

    return _drifts(spec, values, chosen)


def least_drifts(model, values):
    """Return b at each state of `values` when the cheapest of all choices is made."""
    spec, top = Definition(model), max(values)[0]

    def cheapest(stock, phase, _):
        choices = spec.choices(stock, phase, top)
        return min(_choice_value(spec, values, stock, phase, choice) for choice in choices)

    return _drifts(spec, values, cheapest)


def recurring(model, by_states):
    """Return the numbers of the states whose phase recurs."""
    phases = Definition(model).recurrent_phases()
    return [number for (_, phase), number in by_states.items() if phase in phases]
