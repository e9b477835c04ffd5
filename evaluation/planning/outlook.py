"""What `plan` finds."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, Literal, TypeAlias

Worth: TypeAlias = Literal["feasible", "too-weak", "too-slow"]


@dataclass(frozen=True, repr=False)
class Outlook:
    """A plan's figures, in plain dicts and lists.

    docs/reference/plan.md describes each field. `plan["verdict"]` is `plan.verdict`.
    """

    verdict: Worth
    effect: float
    steered: dict[str, Any]
    even: dict[str, Any]
    first_split: dict[str, float]
    curve: list[dict[str, Any]]
    price: float
    notes: list[str]
    delta: float
    per_day: int | None
    horizon: int | None
    trials: int
    checks: list[dict[str, str]] = field(default_factory=list)
    spare_arm: dict[str, Any] | None = None
    costs: dict[str, float] | None = None
    inputs: tuple[str, ...] = field(default=(), compare=False)

    def __getitem__(self, key: str) -> Any:
        return self.summary()[key]

    @property
    def reason(self) -> str:
        """The verdict in plain words."""
        users, days = self.steered["users"], self.steered["days"]

        def amount(key: str) -> str:
            if not days:
                return f"{rough(users[key]):,} users"
            return (
                f"{rough(users[key]):,} users ({days[key]:,} {'day' if days[key] == 1 else 'days'})"
            )

        limit = f"{self.horizon:,} users" if self.horizon else "a trillion users"
        if users["median"] is None:
            needs = f"Only {self.steered['decided']:.0%} of trials reach a verdict within {limit}."
        else:
            rest = f"within {amount('p90')}" if users["p90"] else f"only past {limit}"
            needs = (
                f"To find a difference of {self.effect:g}, expect about {amount('median')}. Nine "
                f"times in ten the verdict comes {rest}."
            )
            cost = self.steered.get("cost")
            if cost and cost["p90"] is not None:
                needs += (
                    f" Expect it to cost about {money(cost['median'])}, and budget "
                    f"{money(cost['p90'])}."
                )
        if self.verdict == "too-weak":
            return (
                f"The encouragements are too weak to be worth running: they need "
                f"{rough(self.price):,} times the users of a test that assigns the treatments. "
                f"{needs} Find an encouragement that moves the uptake more."
            )
        if self.verdict == "too-slow":
            return f"The effect is too small to find with so few users. {needs}"
        return needs

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        figures = {key: value for key, value in asdict(self).items() if key != "inputs"}
        return {"verdict": self.verdict, "reason": self.reason, **figures}


def rough(value: float) -> int:
    """`value` to two significant figures, which is all that a few hundred trials can tell.

    >>> rough(12_345), rough(7.4)
    (12000, 7)
    """
    return round(float(f"{value:.2g}"))


def money(value: float) -> str:
    """A cost, to two significant figures.

    >>> money(12_345), money(0.456)
    ('12,000', '0.46')
    """
    return f"{float(f'{value:.2g}'):,.15g}"
