"""The sections of the benchmark, in the order in which they run.

To add one, write a module here with a function `run() -> Report`, and give it a line below. The
module `search` is the shortest to copy from. Imports of qrgap belong inside the job's maker, which
runs in the measured process.
"""

SECTIONS = {
    "peers": "qrgap.solve beside five general solvers",
    "lead_times": "lead times beside Storm and on a seeded sample, and backorders beside stockpyl",
    "periodic": "lost sales with periods beside DynaPlex, and a drug with daily review",
    "sites": "two sites beside Storm, and the search for a sharing rule",
    "wide": "qrgap.solve on two systems of a million states that wander in two dimensions",
    "store": "qrgap.store on 31 drugs, and on ten times the drugs and room",
    "growth": "qrgap.solve as the demand rate grows from 1e2 to 1e7",
    "search": "the proved search for the best (Q1,Q2,R1) rule",
    "whole_job": "qrgap.compare on six hard models and a seeded sample of 300",
    "simulation": "the simulator's speed, and the coverage of its intervals",
    "certificates": "writing and verifying a certificate, at ten times the states",
    "graphs": "building, writing and drawing a transition graph, at ten times the states",
    "sweeps": "qrgap sweep on the paper's 72 instances, and on 10,000 and 100,000 rows",
    "processes": "whole commands, from start to exit",
}
