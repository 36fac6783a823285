"""Print the table of gaps in README.md beside it: ``python examples/gap_table.py``."""

from pathlib import Path

import qrgap

MODELS = {
    "small": "The paper's model, λ = 144",
    "medium": "The paper's model, λ = 720",
    "large": "The paper's model, λ = 3600",
    "capacity": "Room for 200 units",
    "expiry": "Expiry and waste",
    "surge": "Demand doubles in a shortage",
    "premium": "A premium per secondary unit",
    "hyperexponential": "Erratic outage lengths, cv 2",
    "erlang-down": "Regular outage lengths, cv 0.5",
    "long-outages": "Short and long outages",
    "fridge": "Capacity, expiry, premium and K1 = 2",
    "allow-empty": "Stock may rest at 0",
    "erlang-up": "Regular times between outages, cv 0.5",
    "order-cost": "A primary order costs 20",
    "warning": "A warning before most shortages",
}


def percent(rule: qrgap.PolicyGap | None) -> str:
    return "" if rule is None or rule.gap is None else f"{100 * rule.gap:.3g}%"


def row(name: str, feature: str) -> list[str]:
    result = qrgap.compare(qrgap.load_model(Path(__file__).with_name(f"{name}.toml")))
    rule = result.best_qr
    assert rule is not None and rule.proved
    return [
        f"[{name}](../examples/{name}.toml)",
        feature,
        f"{result.optimal.cost:.3f}",
        str(rule.policy),
        f"{rule.excess_cost:.3g}",
        percent(rule),
        percent(result.best_qr_no_top_up),
    ]


def main() -> None:
    print("| Model | Feature | Optimal cost | Best rule | Excess cost | Gap | Gap, no top-up |")
    print("|---|---|--:|---|--:|--:|--:|")
    for name, feature in MODELS.items():
        print(f"| {' | '.join(row(name, feature))} |")


if __name__ == "__main__":
    main()
