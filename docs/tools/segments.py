"""Draw docs/figures/segments.png, from the default instance of `CPETLB-Segments-v0`."""

from collections.abc import Sequence
from typing import Any

from cpet_gym.instances.catalogue import CHANNELS, FOLLOWED, PLANS
from docs.tools import ROOT
from evaluation import describe
from evaluation.support import disk, plotting

GREY = "#cccccc"


def main() -> None:
    """Draw what moves each segment, what is good for it, and the two answers for all users."""
    facts, right, wrong = describe("CPETLB-Segments-v0"), plotting.COLOURS[0], plotting.COLOURS[3]
    figure = plotting.new_figure(9.6, 4.2)
    top, bottom = figure.subplots(2, 4)

    def bars(
        axes: Any, names: Sequence[str], values: Any, title: str, colour: str, style: str = "%.2f"
    ) -> None:
        colours = [colour if value == max(values) else GREY for value in values]
        axes.bar_label(axes.bar(names, values, color=colours), fmt=style, padding=2)
        axes.set_title(title, fontsize=11, fontweight="bold")
        axes.set(ylim=(0, 1.1), yticks=[])

    for column, (label, own) in enumerate(facts["segments"].items()):
        title = f"{label}: {own['share']:.0%} of users"
        bars(top[column], CHANNELS, FOLLOWED[column], title, plotting.COLOURS[2], "{:.0%}")
        bars(bottom[column], PLANS, own["values"], "", right)
    bars(top[3], PLANS, facts["pooled_values"], "Pooled 2SLS: wrong", wrong)
    bars(bottom[3], PLANS, facts["values"], "True mean for everyone", right)
    top[0].set_ylabel("who follows an offer")
    bottom[0].set_ylabel("each plan's value")
    top[3].set_ylabel("each plan's estimate")
    plotting.save(figure, ROOT / "docs/figures/segments.png", disk.Outputs(force=True))


if __name__ == "__main__":
    main()
