"""Registers of shortages, simulated from known rates and reported as untidily as real ones."""

import datetime
import math

import pandas as pd

FIRST = datetime.datetime(2010, 1, 1)
_RUN_IN = 20  # Years before the window, so that some shortages are running at its start.


def _date(years):
    return FIRST + datetime.timedelta(days=round(years * 365.25))


def _length(rng, cv):
    """Return a time with a mean of 1: exponential, or lognormal for any other cv."""
    variance = math.log(1 + cv**2)
    return rng.exponential() if cv == 1 else rng.lognormal(-variance / 2, variance**0.5)


def window(years):
    return FIRST, _date(years)


def register(rng, disruption_rates, recovery_rates, years, cv_down=1.0):
    """Return the reports of each drug's shortages that reach into the window, in random order.

    A drug is its index. A third of the shortages are reported in two overlapping parts, and one
    that outlasts the window has no end.
    """
    rows = []
    for drug, (mu, alpha) in enumerate(zip(disruption_rates, recovery_rates, strict=True)):
        end = -_RUN_IN
        while (start := end + rng.exponential(1 / mu)) < years:
            end = start + _length(rng, cv_down) / alpha
            early, late = sorted(rng.uniform(start, end, 2))
            parts = [(start, late), (early, end)] if rng.random() < 1 / 3 else [(start, end)]
            rows += [
                (drug, _date(first), _date(last) if last < years else None)
                for first, last in parts
                if end > 0 and first < years
            ]
    return pd.DataFrame(rows, columns=["drug", "start", "end"]).sample(frac=1, random_state=0)


def covered(table, key, truth):
    """Return, for each drug that has an estimate or an interval, whether that holds its rate."""
    own = table.dropna(subset=f"{key}_high")
    rates = truth[own.drug.astype(int)]
    return ((own[f"{key}_low"] <= rates) & (rates <= own[f"{key}_high"])).tolist()
