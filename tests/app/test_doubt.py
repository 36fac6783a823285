"""What the doubt in the rates costs."""

import itertools

import numpy as np
import pytest
from scipy import stats

import qrgap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WINDOW = ("2016-01-01", "2024-01-01")
COSTS = {"demand_rate": 40, "holding_cost": 1, "secondary_fixed_cost": 100}


@pytest.fixture
def found(examples):
    return qrgap.fit(examples / "shortages.csv", WINDOW, by="drug")


def gap(model, rule):
    return qrgap.compare(model, [rule], best_qr=False).policies[0].gap


def test_the_mean_gap_is_the_integral_over_the_plausible_rates(found):
    result = qrgap.doubt(found, "Cefazolin", **COSTS, draws=200)
    assert result.chosen.policy == qrgap.best_qr(result.model).policy
    # Four shortages, which took 341 of the 2,922 days.
    shares = (np.arange(14) + 0.5) / 14
    mus, alphas = (stats.gamma(4 + d / 2922 / 2, scale=365.25 / d).ppf(shares) for d in (2581, 341))
    models = [
        result.model.replace(disruption_rate=mu, recovery_rate=alpha)
        for mu, alpha in itertools.product(mus, alphas)
    ]
    for spread in (result.chosen, result.hedged):
        gaps = [gap(model, spread.policy) for model in models]
        assert spread.mean_gap == pytest.approx(np.mean(gaps), rel=0.15)
        assert spread.median_gap == pytest.approx(np.median(gaps), rel=0.2)
    for row in result.draws[:5].itertuples():
        model = result.model.replace(disruption_rate=row[1], recovery_rate=row[2])
        assert row.chosen_gap == pytest.approx(gap(model, result.chosen.policy), abs=1e-8)
    assert result.chosen.high_gap == pytest.approx(result.draws.chosen_gap.quantile(0.95))


def test_the_search_mends_a_poor_rule_within_the_capacity(found):
    own = COSTS | {"capacity": 25, "draws": 60}
    poor = qrgap.doubt(found, "Cefazolin", policy=qrgap.QRPolicy(8, 2, 3), **own)
    good = qrgap.doubt(found, "Cefazolin", **own)
    assert poor.hedged.mean_gap < 1.1 * good.chosen.mean_gap < poor.chosen.mean_gap / 10
    cut = qrgap.doubt(found, "Cefazolin", policy=poor.chosen.policy, time_limit=0, **own)
    assert cut.hedged == cut.chosen and "cut it short" in str(cut)


def test_a_draw_that_misses_a_fill_rate_target_has_no_gap(found):
    keys = COSTS | {"demand_rate": 6, "fill_rate_target": 0.95}
    result = qrgap.doubt(
        found, "Cefazolin", policy=qrgap.QRPolicy(1, 1, 2, r2=-1), draws=10, **keys
    )
    fills = [
        qrgap.evaluate(result.model.replace(**rates), result.chosen.policy).fill_rate
        for rates in result.draws[["disruption_rate", "recovery_rate"]].to_dict("records")
    ]
    assert result.draws.chosen_gap.isna().tolist() == [fill < 0.95 for fill in fills]
    assert result.hedged.misses < result.chosen.misses < 1 and "misses the fill" in str(result)


def test_the_command_gives_the_same_estimates_and_holds_a_given_rate_fixed(cli, found, examples):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in COSTS.items()]
    flags += ["--from", WINDOW[0], "--to", WINDOW[1], "--by=drug", "--draws=20"]
    command = "doubt", examples / "shortages.csv", *flags
    data = cli.json(*command, "--drug=heparin", "--recovery-rate=5", "--seed=3")
    result = qrgap.doubt(found, "Heparin", **COSTS, recovery_rate=5, draws=20, seed=3)
    assert data["draws"] == result.draws.to_dict("list") and list(data["rates"]) == [
        "disruption_rate"
    ]
    assert data["hedged"]["mean_gap"] == result.hedged.mean_gap
    text = cli.text(*command, "--drug=Heparin")
    assert "Estimated: " in text and "not proved bounds" in text
    assert "Name one drug" in cli.refusal(*command)
    assert 'Did you mean "Heparin"' in cli.refusal(*command, "--drug=heparn")
    assert "none is in doubt" in cli.refusal(
        *command, "--drug=Heparin", "--recovery-rate=5", "--disruption-rate=1"
    )


def test_no_zero_pads_a_mean_cost(found):
    result = qrgap.doubt(found, "Cefazolin", **COSTS | {"holding_cost": 1000}, draws=10)
    assert result.chosen.mean_cost > 1000 and f" {result.chosen.mean_cost:.0f}\n" in str(result)


def test_a_name_or_a_function_stands_for_its_policy_at_the_estimates(found):
    for given in ("naive", qrgap.naive):
        result = qrgap.doubt(found, "Cefazolin", policy=given, **COSTS, draws=10)
        assert result.chosen.policy == qrgap.naive(result.model).policy


def test_the_hedged_rule_is_never_worse_than_the_chosen_one(found, examples):
    # With one shortage, a single draw of a rate near 0 could steer the search.
    base = examples / "medium.toml"
    result = qrgap.doubt(found, "Cisplatin", base, draws=50)
    assert result.hedged.mean_gap < result.chosen.mean_gap
    result = qrgap.doubt(found, "Cisplatin", base, draws=10, seed=5)
    assert result.hedged == result.chosen and "found none better" in str(result)


def test_a_lead_times_assumption_is_stated(found):
    own = COSTS | {"primary_lead_time": 0.02, "capacity": 3, "draws": 10}
    assert "at most one order in transit" in str(qrgap.doubt(found, "Cefazolin", **own))
