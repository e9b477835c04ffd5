"""Draw the README's picture, docs/figures/story.png, from examples/plans.toml."""

import numpy as np

from docs.tools import ROOT
from evaluation import describe
from evaluation.support import disk, plotting

PLANS = ("Basic", "Plus", "Premium")
PANELS = {
    "naive_values": ("Compare each plan's users", "the naive answer", "plan that they chose"),
    "instrument_means": ("Compare the coupons", "the best encouragement", "coupon that they got"),
    "values": ("Put everyone on one plan", "the best treatment", "plan"),
}


def main() -> None:
    """Draw the three ways of ranking the plans, side by side."""
    facts = describe(str(ROOT / "examples/plans.toml"))
    figure = plotting.new_figure(8.4, 2.9)
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (key, (title, answer, axis)) in zip(panels, PANELS.items(), strict=True):
        winner, colour = np.argmax(facts[key]), plotting.COLOURS[0 if key == "values" else 3]
        colours = [colour if plan == winner else "#cccccc" for plan in range(len(PLANS))]
        axes.bar_label(axes.bar(PLANS, facts[key], color=colours), fmt="%.1f", padding=2)
        axes.set_title(title, pad=22, fontweight="bold", fontsize=11)
        verdict = f"{PLANS[winner]}: {answer}"
        axes.text(0.5, 1.04, verdict, transform=axes.transAxes, ha="center", color=colour, size=11)
        axes.set(xlabel=axis, ylim=(0, 27))
    panels[0].set_ylabel("revenue per user")
    plotting.save(figure, ROOT / "docs/figures/story.png", disk.Outputs(force=True))


if __name__ == "__main__":
    main()
