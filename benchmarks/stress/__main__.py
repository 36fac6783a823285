"""``python -m benchmarks.stress``."""

from __future__ import annotations

import time
from collections import Counter
from functools import partial

import click

from benchmarks.stress.models import model_keys, supply_keys
from benchmarks.stress.trial import (
    ENDINGS,
    FAULTS,
    MOST_STATES,
    UNCONVERGED,
    VERIFIED,
    trial,
    warm_up,
)
from benchmarks.stress.watchdog import watched


@click.command(context_settings={"show_default": True})
@click.option("--seed", default=0, help="The first model's seed. The others count up from it.")
@click.option("--count", default=5000, type=click.IntRange(1), help="The number of models.")
@click.option("--most-states", default=MOST_STATES, help="Larger models are only solved.")
@click.option("--watchdog", default=60.0, help="The seconds after which a model counts as hung.")
@click.option("--supply", is_flag=True, help="Add lead times, stock-outs, batches, packs and cvs.")
@click.option("--verbose", is_flag=True, help="List every model that is not plainly verified.")
def main(
    seed: int, count: int, most_states: int, watchdog: float, supply: bool, verbose: bool
) -> None:
    """Solve, search, certify and verify hard random models. Exit 1 on any fault."""
    start, counts = time.monotonic(), Counter[str]()
    run = partial(trial, most_states=most_states, supply=supply)
    keys = supply_keys if supply else model_keys
    for each, ending, details in watched(run, range(seed, seed + count), watchdog, warm_up):
        counts[ending] += 1
        if ending in (*FAULTS, UNCONVERGED) or (verbose and ending != VERIFIED):
            click.echo(f"Seed {each}: {ending}: {details}\n  {keys(each)}")
        if counts.total() % 250 == 0:
            click.echo(f"{counts.total():,} of {count:,} models", err=True)
    click.echo(f"{count:,} models from seed {seed}, in {time.monotonic() - start:.0f} s:")
    for ending in ENDINGS:
        click.echo(f"{counts[ending]:7,}  {ending}")
    raise SystemExit(int(any(counts[fault] for fault in FAULTS)))


if __name__ == "__main__":
    main()
