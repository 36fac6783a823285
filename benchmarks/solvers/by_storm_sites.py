"""Storm on two sites with free primary orders, as a Markov automaton in the PRISM language.

This is the kindest encoding that we know. Orders and transfers are built one unit at a time. While
the primary supplier is unavailable, there is a choice only at a stock of 0, and it is between one
secondary order and one transfer.
"""

from __future__ import annotations

from string import Template
from typing import Any

from benchmarks.job import Job
from benchmarks.solvers.by_storm_automaton import automaton_job

# The mode is 0 at rest, 1 and 2 while a site's primary order is built, 3 at a stock of 0, 4 and 5
# for a secondary order, and 6 and 7 for a transfer.
_PROGRAM = Template("""ma
module sites
  a : [0..$top] init 1;  b : [0..$top] init 1;  up : [0..1] init 1;  mode : [0..7] init 0;
  <> mode=0 -> $first : (a'=a-1) & (mode'=(up=1 ? 1 : (a=1 ? 3 : 0)));
  <> mode=0 -> $second : (b'=b-1) & (mode'=(up=1 ? 1 : (b=1 ? 3 : 0)));
  <> mode=0 & up=1 -> $disruption_rate : (up'=0);
  <> mode=0 & up=0 -> $recovery_rate : (up'=1) & (mode'=1);
  [] (mode=1 | mode=4) & a<$top -> (a'=a+1);
  [] mode=1 & a>0 -> (mode'=2);
  [] (mode=2 | mode=5) & b<$top -> (b'=b+1);
  [emergency] mode=3 -> (a'=max(a, 1)) & (b'=max(b, 1)) & (mode'=(a=0 ? 4 : 5));
  [transfer] mode=3 & a+b>1 -> (mode'=(a=0 ? 6 : 7));
  [] mode=6 & b>1 & a<$top -> (a'=a+1) & (b'=b-1);
  [] mode=7 & a>1 & b<$top -> (a'=a-1) & (b'=b+1);
  [] (mode=2 | mode>3) & a>0 & b>0 -> (mode'=0);
endmodule
rewards "cost"
  mode=0 : $holding_cost*(a+b);
  [emergency] true : $secondary_fixed_cost;
  [transfer] true : $transfer_fixed_cost;
endrewards
""")


def job(keys: dict[str, Any], top: int) -> Job:
    first, second = ((keys | site)["demand_rate"] for site in keys["sites"])
    return automaton_job(_PROGRAM.substitute(keys, top=top, first=first, second=second))
