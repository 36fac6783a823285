"""Storm on a model with a primary lead time, as a Markov automaton in the PRISM language.

This is the kindest encoding that we know. An order is built one unit at a time, a choice exists
only where something can be ordered, and the secondary supplier is used only at stock 0.
"""

from __future__ import annotations

import tempfile
from pathlib import Path
from string import Template
from typing import Any

import stormpy

from benchmarks.job import Job

# The mode is 0 at rest, 1 while a primary order is built, and 2 and 3 for a secondary one.
_PROGRAM = Template("""ma
formula idle = up=1 & transit=0 ? 1 : 0;
module hospital
  stock : [0..$top] init 1;  up : [0..1] init 1;  transit : [0..$top] init 0;  mode : [0..3] init 0;
  <> mode=0 -> $demand_rate : (stock'=stock-1) & (mode'=(stock=1 ? 2 : idle));
  <> mode=0 & up=1 -> $disruption_rate : (up'=0);
  <> mode=0 & up=0 -> $recovery_rate : (up'=1) & (mode'=(transit=0 ? 1 : 0));
  <> mode=0 & transit>0 -> 1/$primary_lead_time :
       (stock'=stock+transit) & (transit'=0) & (mode'=up);
  [] mode=1 & stock+transit<$top -> (transit'=transit+1);
  [] mode=1 -> (mode'=0);
  [emergency] mode=2 -> (stock'=1) & (mode'=3);
  [] mode=3 & stock+transit<$top -> (stock'=stock+1);
  [] mode=3 -> (mode'=idle);
endmodule
rewards "cost"
  mode=0 : $holding_cost*stock;
  [emergency] true : $secondary_fixed_cost;
endrewards
""")


def job(keys: dict[str, Any], top: int) -> Job:
    return automaton_job(_PROGRAM.substitute(keys, top=top))


def automaton_job(text: str) -> Job:
    """Return the job of building an automaton and finding its least long-run cost."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hospital.ma"
        path.write_text(text, encoding="ascii")
        program = stormpy.parse_prism_program(str(path))
    questions = stormpy.parse_properties('R{"cost"}min=? [LRA]', program)

    def run() -> float:
        automaton = stormpy.build_model(program, questions)
        result = stormpy.model_checking(automaton, questions[0], only_initial_states=True)
        return float(result[automaton.initial_states[0]])

    return Job(run, lambda cost: {"cost": cost})
