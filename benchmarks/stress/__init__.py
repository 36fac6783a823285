"""A seeded stress run: hard models, each solved, certified and re-proved in exact arithmetic.

The models have every feature, rates from 1e-6 to 1e6 and costs up to 1e9. They include ties,
near-absorbing and transient phases, phases without demand and tight capacities. Each is solved,
searched briefly, compared with a random rule, certified and verified, under a watchdog.

A fault is a rejected certificate, a result that contradicts itself, an unexpected error or a hang.
``--seed N --count 1 --verbose`` repeats one model. Two other endings are to be expected:

- About one model in a hundred is refused as past the limit on states. A proof's grid must reach the
  stock whose holding cost equals the average cost, which can be far above any that a policy keeps.
- Rounding keeps some bounds wider than the tolerance, and more often with ``--supply``, where the
  rates of expiry and of lost units are computed for each state.
"""
