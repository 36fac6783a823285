"""Calls and command lines that a user of commit ca28dfd could have written.

record.py notes what they gave in that release, and tests/test_released.py repeats them today.
The rates and costs are not round, so that policies which act differently do not tie.
"""

import base64
import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from released.pinning import pattern_of
from released.reading import graph_data, output_of
from released.running import run

import qrgap

HOME = Path(__file__).resolve().with_name("ca28dfd")
FILES = HOME / "files"

COSTS = {"holding_cost": 1.1, "secondary_fixed_cost": 7.3, "secondary_unit_cost": 0.37}
RATES = {"demand_rate": 3.1, "disruption_rate": 0.9, "recovery_rate": 2.3}
PLAIN = COSTS | RATES | {"primary_fixed_cost": 2.9}
SMALL = COSTS | RATES | {"capacity": 5}
PHASES = [
    {"name": "normal", "available": True, "rates": {"warning": 1.3}},
    {"name": "warning", "available": True, "rates": {"normal": 1.7, "pénurie": 4.1}},
    {"name": "pénurie", "available": False, "rates": {"normal": 1.9}, "demand_rate": 4.3},
]
EXPIRY = {"expiry_rate": 0.21, "waste_cost": 1.7, "allow_empty": True, "capacity": 9}
SITES = [{"name": "north"}, {"name": "south", "demand_rate": 1.3, "holding_cost": 0.83}]
TRANSFERS = {"transfer_fixed_cost": 0.61, "transfer_unit_cost": 0.07}
# The keys of each kind of system, which is stored as KIND.toml and KIND.json.
SYSTEMS = {
    "plain": PLAIN,
    "phases": COSTS | EXPIRY | {"demand_rate": 3.1, "phases": PHASES, "name": "Héparine"},
    "cvs": COSTS | RATES | {"cv_up": 0.8, "cv_down": 1.6},
    "lead-times": SMALL | {"primary_lead_time": 0.19, "lead_time_stages": 2},
    "lost-sales": SMALL | {"lost_sale_cost": 8.9, "secondary_lead_time": 0.11},
    "backorders": PLAIN | {"backorder_cost": 4.7, "fixed_lead_time": 0.23},
    "fill-rate": SMALL | {"fill_rate_target": 0.93},
    "packs": COSTS | RATES | {"pack_size": 2, "demand_sizes": {1: 0.7, 3: 0.3}, "capacity": 8},
    "network": SMALL | TRANSFERS | {"sites": SITES, "capacity": 4},
}
MODELS = [kind for kind in SYSTEMS if kind != "network"]
# What --policy is given for each kind.
RULES = dict.fromkeys(MODELS, "2,4,1") | {
    "lost-sales": "2,3,2,1",
    "backorders": "5,4,-1,-2",
    "fill-rate": "2,3,2,0",
    "network": "policy-sharing.toml",
}
METHODS = "naive", "traditional", "heuristic", "enumeration:q1=1..3,q2=1..4,r1=0..1"
WINDOW = "2016-01-01", "2020-01-01"


def flags(keys):
    return " ".join(f"--{key.replace('_', '-')}={value}" for key, value in keys.items())


def lines_for(kind):
    """Return the lines that every kind of system takes. A file that a line writes is new-..."""
    model, rule, new = f"{kind}.toml", f"--policy={RULES[kind]}", f"new-{kind}"
    slopes = "" if kind == "network" else "--derivatives"
    part = "--window=position=0:2" if kind == "backorders" else ""  # The whole MDP is large.
    lines = {
        "solve": f"solve {model} {rule} --explain {slopes} --json --certificate={new}-proof.json",
        "solve in words": f"solve {model} --no-best-qr --save-policy={new}-optimal.toml",
        "verify": f"verify {new}-proof.json",
        "simulate": f"simulate {model} {rule} --policy=optimal --horizon=4000 --json "
        f"--path={new}-path.csv --path-rows=200",
        "graph": f"graph {model} {rule} --output={new}-chain.json",
        "graph --mdp": f"graph {model} --mdp {part} --output={new}-mdp.json",
        "export": f"export {model} --output={new}.npz",
        "export --policy": f"export {model} {rule} --output={new}-states.csv",
        "sweep": f"sweep {model} {rule} --vary=h=1.3 --jobs=1",
    }
    return {f"{name}, {kind}": line for name, line in lines.items()}


_METHODS = " ".join(f"--policy={name}" for name in METHODS)
_RECORDS = f"shortages.csv --from={WINDOW[0]} --to={WINDOW[1]} --by=drug"
_DOUBT = f"doubt {_RECORDS} --drug=Heparin --draws=20 --seed=1 --json"
_STORE = "store store.csv --room=6 --horizon=2000 --seed=1"
_SIMULATE = "simulate --policy=2,4,1 --horizon=500 --seed=1 --json"
_SIZES = "--pack-size=2 --demand-sizes=1:0.7,3:0.3 --capacity=8"
LINES = {name: line for kind in SYSTEMS for name, line in lines_for(kind).items()} | {
    "solve, methods": f"solve {flags(PLAIN)} {_METHODS} --policy=mine.py --policy=best-qr --json",
    "solve, options": "solve plain.json --case=1 --no-top-up --method=value-iteration "
    "--tolerance=1e-10 --max-iterations=100000 --time-limit=none --json",
    "solve, flags": f"solve {flags(COSTS | RATES)} {_SIZES} --no-best-qr --json",
    "solve, spellings": "solve plain.toml --Demand_Rate=2.7 --no_best_qr --case=3 --json "
    "--policy=traditional:days=3,top_up=no "
    "--policy=heuristic:start=1,4,1,step=2,p=0.3,objective=exact,unit_step=false",
    "solve, sharing": "solve network.toml --policy=sharing-rule --save-policy=new-sharing.toml",
    "solve, no rule": "solve fill-rate.toml --fill-rate-target=99% --secondary-lead-time=0.11 "
    "--policy=1,1,0,-1 --capacity=4 --explain --json",
    "solve --plot": "solve plain.toml --plot=new-gap.png --plot-kind=gap --width=8.4cm",
    "simulate, laws": f"{_SIMULATE} plain.toml --up=gamma:0.5 --down=outages.csv",
    "simulate, leads": f"{_SIMULATE} lost-sales.toml --primary-lead-time=0.19 "
    "--primary-lead=fixed --secondary-lead=lognormal:0.5",
    "graph, uniformized": "graph packs.toml --uniformized --output=new-ticks.json",
    "graph, window": "graph network.toml --policy=policy-sharing.toml --window=north_stock=1:2 "
    "--output=new-window.json",
    "graph, likeliest": "graph plain.toml --policy=2,4,1 --likeliest=3 --output=new-few.json",
    "graph, stock": "graph plain.toml --policy=2,4,1 --stock=2..3 --output=new-part.json",
    **{
        f"graph, {form}": f"graph plain.toml --policy=2,4,1 --output=new-chain.{form}"
        for form in ("graphml", "gexf", "dot", "gv", "svg")
    },
    "export, unit steps": "export plain.toml --unit-steps --max-stock=9 --output=new-steps.npz",
    "export, stages": "export lost-sales.toml --lead-time-stages=2 --policy=2,3,2,1 "
    "--output=new-stages-states.csv",
    "export, drn": "export packs.toml --output=new-packs.drn",
    "export, mtx": "export plain.toml --policy=2,4,1 --output=new-chain.mtx",
    "sweep, table": f"sweep drugs.csv {_METHODS} --policy=mine.py --decimal=point --jobs=1",
    "sweep, symbols": "sweep symbols.csv --decimal=comma --no-best-qr --jobs=1 "
    "--vary=λ=2.7 --vary=μ=0.7 --vary=α=1.9 --vary=θ=0.13",
    "sweep, ignore": "sweep drugs.csv --ignore=primary_fixed_cost --no-best-qr --jobs=1",
    "sweep, letters": "sweep symbols.csv --decimal=comma --no-best-qr --jobs=1",
    "sweep, supply": "sweep drugs-supply.csv --base=base.toml --jobs=1 --output=new-supply.xlsx",
    "sweep, sites": "sweep network.toml --vary=sites.south.demand_rate=0.7,1.9 --no-best-qr "
    "--jobs=1 --output=new-sites.tsv",
    "sweep, grid": "sweep phases.toml --vary=phases.warning.rates.normal=1.1:2.2:1.1 "
    "--vary=K=1.7:17:x10 --jobs=1",
    "summarize": "summarize grid.csv",
    "summarize, value": "summarize grid.xlsx --by=mu --value=optimal_cost --output=new-by.xlsx",
    "summarize, tex": "summarize grid.csv --digits=3 --width=8.4cm --output=new-by.tex",
    "show": "show grid.xlsx --output=new-grid.csv --plot=new-grid.pdf --x=mu --y=K1",
    "show, tex": "show grid.csv --columns=mu,K1,best_qr,best_qr_gap --output=new-grid.tex",
    "fit": f"fit {_RECORDS} --rows=new-rows.csv",
    "fit, pooled": f"fit {_RECORDS} --pool --demand=demand.csv:units --output=new-rates.xlsx",
    **{
        f"fit, {order}": f"fit dates.csv --from=2016-01-01 --to=2020-01-01 --dates={order}"
        for order in ("day-first", "month-first")
    },
    "fit, model": f"fit {_RECORDS} --start=start --end=end --dates=year-first "
    "--where=route=injection --drug=Heparin --base=plain.toml --save-model=new-heparin.toml",
    "doubt": f"{_DOUBT} --base=plain.toml",
    "store": f"{_STORE} --json --output=new-plan.csv",
    "crosscheck, plain": "crosscheck plain.toml --max-stock=9 --time-limit=600 --json",
    "report": "report plain.toml --policy=2,4,1 --output=new-report.html",
    "verify --save-verifier": "verify --save-verifier=new-verifier.py",
}
# These take a minute in all. Their fields are those of the lines above, but for the paper's.
SLOW_LINES = {
    **{
        f"crosscheck, {kind}": f"crosscheck {kind}.toml --json"
        for kind in SYSTEMS
        if f"crosscheck, {kind}" not in LINES
    },
    "doubt, fill rate": f"{_DOUBT} --base=fill-rate.toml --policy=2,3,2,0",
    "store, no optimum": f"{_STORE} --json --no-optimal --plot=new-rooms.svg",
    "paper": "paper --format=svg --seed=1 --output=new-paper",
}


def system(kind):
    return (qrgap.Network if kind == "network" else qrgap.Model)(**SYSTEMS[kind])


def own_system():
    """Return a user's system: lost sales, and a secondary supplier with a quota."""
    return qrgap.System(
        variables={"stock": range(7), "up": range(2), "quota": range(3)},
        events=[
            qrgap.Event(
                "demand",
                rate=3.1,
                to=lambda s: {"stock": np.maximum(s.stock - 1, 0)},
                cost=lambda s: 8.9 * (s.stock == 0),
            ),
            qrgap.Event("outage", rate=lambda s: 0.9 * s.up, to={"up": 0}),
            qrgap.Event("recovery", rate=lambda s: 2.3 * (1 - s.up), to={"up": 1}),
            qrgap.Event("renewal", rate=1.7, to={"quota": 2}),
        ],
        actions=[
            qrgap.Action("primary", {"stock": 1}, when=lambda s: s.up == 1, fixed_cost=2.9, most=5),
            qrgap.Action("secondary", {"stock": 1, "quota": -1}, fixed_cost=3.7, unit_cost=0.37),
        ],
        cost_rate=lambda s: 1.1 * s.stock,
        name="Rationed",
    )


def many_states():
    """Return a system whose optimal policy acts in too many states for a result to list it."""
    size = 101
    arrivals = [
        qrgap.Event("row", rate=1, to=lambda s: {"row": (s.row + 1) % size, "open": 1}),
        qrgap.Event("seat", rate=1, to=lambda s: {"seat": (s.seat + 1) % size, "open": 1}),
    ]
    return qrgap.System(
        variables={"row": range(size), "seat": range(size), "open": range(2)},
        events=arrivals,
        actions=[qrgap.Action("close", {"open": -1}, fixed_cost=1)],
        rests=lambda s: s.open == 0,
    )


def take_the_quota(s, level):
    return {
        "primary": np.where((s.up == 1) & (s.stock == 0), level, 0),
        "secondary": np.where((s.up == 0) & (s.stock == 0), s.quota, 0),
    }


def with_every_variable(s):
    """A policy for a model with a lead time, which reads all that such a function is given."""
    assert (s.position == s.stock + s.primary_in_transit + s.secondary_in_transit).all()
    assert (s.recovered == (s.event == "recovery")).all()
    assert (s.available == (s.phase == "available")).all()
    is_idle = (s.primary_in_transit == 0) & (s.primary_stage == 0)
    return {
        "primary": np.where(s.available & is_idle & (s.stock > 0) & (s.stock <= 2), 2, 0),
        "secondary": np.where(s.stock == 0, np.where(s.event == "demand", 3, 1), 0),
    }


def through_the_north(s):
    """A policy for the network, which reads all that such a function is given."""
    assert (s.available == (s.phase == "available")).all()
    assert (s.recovered == (s.event == "recovery")).all()
    borrows = (s.event == "south demand") & (s.south_stock == 0) & (s.north_stock > 1)
    return {
        "north_primary": np.where(s.available & (s.north_stock == 0), 4, 0),
        "north_secondary": np.where(~s.available & (s.north_stock == 0), 3, 0),
        "south_secondary": np.where((s.south_stock == 0) & ~borrows, 2, 0),
        "north_to_south": np.where(borrows, 1, 0),
    }


def sharing_rule():
    north = qrgap.SiteRule("north", 2, 4, 1, lender_min=2, percent=60, borrows_first=True)
    south = qrgap.SiteRule(
        "south", 1, 3, 0, False, lender_min=3, primary_buyer="north", secondary_buyer="north"
    )
    return qrgap.SharingRule([north, south])


def with_frames(evaluation):
    """Return the tables of an evaluation, which come from methods."""
    return {
        "distribution": evaluation.distribution.to_frame(),
        "relative_values": evaluation.relative_values.to_frame(),
    }


def results():
    """Return live objects, from which every public kind of result can be reached."""
    plain, rule, reports = system("plain"), qrgap.QRPolicy(2, 4, 1), []
    lead, network, own = system("lead-times"), system("network"), own_system()
    quota = qrgap.FunctionPolicy(take_the_quota, {"level": 4})
    fitted = qrgap.fit(FILES / "shortages.csv", WINDOW, by="drug")
    found = {f"{kind} model": system(kind) for kind in SYSTEMS} | {
        "system": own,
        "function": quota,
        "sharing": sharing_rule(),
        "progress": reports,
        "bounds": qrgap.Bounds(1.0, 2.0),
        "duration": qrgap.Duration("gamma", 2),
        "error": qrgap.ConvergenceError("No luck.", 1.0, 2.0),
        "compare plain": qrgap.compare(plain, [rule, "heuristic"], progress=reports.append),
        "compare lead-times": qrgap.compare(lead, [qrgap.FunctionPolicy(with_every_variable)]),
        "compare fill-rate": qrgap.compare(system("fill-rate")),
        "compare network": qrgap.compare(network, [qrgap.FunctionPolicy(through_the_north)]),
        "compare system": qrgap.compare(own, {"quota": quota}),
        "best_qr": qrgap.best_qr(plain, q1=2, r1=(1, None)),
        "best_in_class": qrgap.best_in_class(own, take_the_quota, {"level": range(1, 6)}),
        "chain plain": qrgap.chain(plain, rule),
        "chain system": qrgap.chain(own, quota),
        "explain plain": qrgap.explain(plain, rule),
        "explain system": qrgap.explain(own, quota),
        "derivatives": qrgap.derivatives(plain, rule),
        "naive": qrgap.naive(plain),
        "traditional": qrgap.traditional(plain, days=3),
        "heuristic": qrgap.heuristic(plain),
        "enumeration": qrgap.enumeration(plain, q1=range(1, 4), q2=range(1, 9), r1=range(3)),
        "phases_from_durations": qrgap.phases_from_durations(mean_up=2, mean_down=1, cv_down=2),
        "simulate plain": qrgap.simulate(plain, [rule, "optimal"], horizon=4000, path=50),
        "simulate network": qrgap.simulate(network, sharing_rule(), horizon=4000, path=50),
        "fit": fitted,
        "fit's model": fitted.model("Heparin", plain, holding_cost=3),
        "doubt": qrgap.doubt(fitted, "Heparin", draws=20, demand_rate=3.1, **COSTS),
        "store": qrgap.store(FILES / "store.csv", 6, horizon=2000),
        "sweep": qrgap.sweep(plain, {"mu": [0.7, 1.9]}, policies={"mine": rule}, jobs=1),
        "load_sweep": qrgap.load_sweep(FILES / "grid.csv"),
        "summarize": qrgap.summarize(FILES / "grid.csv", value="optimal_cost"),
        "graph plain": graph_data(qrgap.transition_graph(plain, rule)),
        "graph uniformized": graph_data(qrgap.transition_graph(plain, uniformized=True)),
        "graph system": graph_data(qrgap.transition_graph(own, quota)),
        "mdp system": graph_data(qrgap.transition_graph(own, mdp=True)),
    }
    paper = qrgap.Model(holding_cost=1.1, secondary_fixed_cost=7.3, **RATES)
    return found | {
        "closed_form_cost": qrgap.closed_form_cost(paper, rule),
        "printed_cost": [qrgap.printed_cost(paper, rule, slip=slip) for slip in (False, True)],
        "result_dict system": qrgap.result_dict(found["compare system"], explain=True),
        "result_dict, many states": qrgap.result_dict(qrgap.compare(many_states())),
        "frames plain": with_frames(qrgap.evaluate(plain, rule)),
        "frames system": with_frames(qrgap.evaluate(own, quota)),
        "frames lead-times": with_frames(qrgap.evaluate(lead, rule)),
        "state policy": pd.DataFrame(quota.to_table(own)),
        "optimal policies": [
            found["compare plain"].optimal.policy.to_frame(),
            found["compare plain"].optimal.reorder_policy.to_frame(),
            found["compare lead-times"].optimal.policy.to_frame(),
        ],
        "store's tables": {"plan": found["store"].to_frame(), "printed": found["store"].to_dict()},
        "replace": [plain.replace(holding_cost=3).to_dict(), network.replace(name="Two").to_dict()],
        "sweep's attrs": found["sweep"].attrs,
    }


# The table and the options of each stored sweep, which is also stored unfinished.
SWEEPS = {
    "sweep": ("drugs.csv", {"policies": ["naive", "heuristic"]}),
    "sweep-supply": ("drugs-supply.csv", {"base": "base.toml"}),
    "sweep-network": ("network.toml", {"vary": {"sites.south.demand_rate": [0.7, 1.9, 2.3]}}),
}


def sweep(name, **more):
    table, options = SWEEPS[name]
    return qrgap.sweep(table, jobs=1, **options, **more)


def stored_policies():
    """Return a policy of each kind and version, with the system that it is for."""
    best = qrgap.solve(system("phases"))
    function = qrgap.FunctionPolicy(with_every_variable)
    return {
        "qr": ("plain", qrgap.QRPolicy(2, 4, 1, top_up=False)),
        "qr-r2": ("backorders", qrgap.QRPolicy(5, 4, -1, r2=-2)),
        "reorder": ("phases", best.reorder_policy),
        "table": ("phases", best.policy),
        "states": ("packs", qrgap.solve(system("packs")).policy),
        "events": ("lead-times", function.to_table(system("lead-times"))),
        "sharing": ("network", sharing_rule()),
    }


def certified_results():
    """Return the results whose certificates have what no line of `solve` above gives."""
    plain, own = system("plain"), own_system()
    dear = {"demand_rate": 13, "primary_fixed_cost": 41, "secondary_fixed_cost": 43}
    stiff = plain.replace(disruption_rate=1e-9, recovery_rate=1e-8)
    return {
        "lifted": qrgap.compare(plain.replace(disruption_rate=19, recovery_rate=12, **dear)),
        "low-parts": qrgap.compare(stiff, [qrgap.QRPolicy(2, 4, 1)], best_qr=False),
        "cut-short": qrgap.compare(system("fill-rate"), time_limit=1e-6),
        "version-1": qrgap.solve(plain),
        "limits": qrgap.best_qr(plain, q1=2, r1=(1, None)),
        "system": qrgap.best_in_class(own, take_the_quota, {"level": range(1, 6)}),
    }


def write_in_base_64():
    """Store columns as the release does above 10,000 states, which would take a large file."""
    data = json.loads(Path("certificate-low-parts.json").read_text("utf-8"))
    for columns in data["values"].values():
        for phase, numbers in columns.items():
            columns[phase] = base64.b64encode(np.array(numbers, "<f8").tobytes()).decode()
    Path("certificate-base-64.json").write_text(json.dumps(data | {"version": 2}), "utf-8")


def stop(done, _):
    if done >= 2:
        raise InterruptedError


def write_files():
    qrgap.save_model(qrgap.Model(**SMALL), "base.toml")
    for form in ("toml", "json"):
        for kind in SYSTEMS:
            qrgap.save_model(system(kind), f"{kind}.{form}")
        for name, (_, policy) in stored_policies().items():
            qrgap.save_policy(policy, f"policy-{name}.{form}")
    lines = {
        kind: f"solve {kind}.toml --policy={rule} --json --certificate=certificate-{kind}.json"
        for kind, rule in RULES.items()
    }
    ended = run(list(lines.values()), ".")
    for kind, line in lines.items():
        Path(f"result-{kind}.json").write_text(ended[line][1], "utf-8")
    for name, result in certified_results().items():
        qrgap.save_certificate(result, f"certificate-{name}.json")
    write_in_base_64()
    grid = qrgap.sweep(PLAIN, {"mu": [0.7, 1.9], "K1": [0, 1.3, 2.9]}, jobs=1)
    for form in ("csv", "xlsx"):
        qrgap.save_sweep(grid, f"grid.{form}")
    for name in SWEEPS:
        for form in ("csv", "tsv", "xlsx"):
            sweep(name, output=f"{name}.{form}")
        Path(f"unfinished-{name}.csv.journal").unlink(missing_ok=True)
        with contextlib.suppress(InterruptedError):
            sweep(name, output=f"unfinished-{name}.csv", progress=stop)


def record_outputs():
    """Write a file of patterns for each line and each result. The interface gains nothing."""
    lines, patterns = LINES | SLOW_LINES, {"lines": {}, "results": {}, "files": {}}
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(FILES, Path(scratch, "files"))
        ended = run(list(lines.values()), folder)
        for name, line in lines.items():
            status, printed, messages = ended[line]
            assert status == 0, f"{line}: {messages}"
            patterns["lines"][name] = pattern_of(output_of(line, printed, folder), name)
    for name, value in results().items():
        patterns["results"][name] = pattern_of(value, name)
    with contextlib.chdir(FILES):
        for name in SWEEPS:
            patterns["files"][name] = pattern_of(sweep(name), name)
    for name, (kind, policy) in stored_policies().items():
        cost = qrgap.evaluate(system(kind), policy).cost
        patterns["files"][f"policy-{name}"] = {"system": kind, "cost": cost}
    for part, found in patterns.items():
        entries = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in found.items()]
        (HOME / f"{part}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n", "utf-8")
    return {}
