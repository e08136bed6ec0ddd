"""The README's chart: each package's time on the two headline jobs."""

from pathlib import Path

from benchmarks.harness import Row
from benchmarks.peers import HEADLINES

PATH = Path(__file__).parent.parent / "docs" / "images" / "speed.png"


def draw(rows):
    """Draw the chart if the rows have every headline job against a peer, and say whether they had."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if isinstance(row, Row)]
    ols = [row.yardstick_cost for row in rows if row.job == HEADLINES[0] and row.yardstick == "one_ols"]
    jobs = {job: [row for row in rows if row.job == job and row.yardstick != "one_ols"] for job in HEADLINES}
    if not (ols and all(jobs.values())):
        return False
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    panels = figure.subplots(2, sharex=True, height_ratios=[len(peers) + 1 for peers in jobs.values()])
    for axes, (job, peers) in zip(panels, jobs.items(), strict=True):
        times = dict(
            sorted(
                {"ecops": peers[0].cost, **{row.yardstick: row.yardstick_cost for row in peers}}.items(),
                key=lambda item: -item[1],
            )
        )
        bars = axes.barh(
            list(times), list(times.values()), color=["#1f6fb2" if name == "ecops" else "#b5bcc4" for name in times]
        )
        axes.bar_label(bars, [f"{cost:.2g} s" for cost in times.values()], padding=4)
        axes.axvline(ols[0], color="#333333", linestyle=":", linewidth=1)
        axes.set_title(job[0].upper() + job[1:], loc="left", fontsize=11, fontweight="bold")
        axes.set_xscale("log")
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlim(ols[0] / 10, 3 * max(row.yardstick_cost for peers in jobs.values() for row in peers))
    panels[-1].set_xlabel("Seconds for a million-row incomplete panel (log scale); the dotted line is one OLS")
    PATH.parent.mkdir(exist_ok=True)
    figure.savefig(PATH, dpi=130)
    return True
