"""The README's chart: each package's time on the headline jobs."""

from pathlib import Path

from benchmarks.harness import Row
from benchmarks.peers import HEADLINES

PATH = Path(__file__).parent.parent / "docs" / "images" / "speed.png"
TITLES = {
    HEADLINES[0]: "Two-way random effects by ML, a million rows",
    HEADLINES[1]: "Two-way fixed effects, clustered, a million rows",
    "workers in firms, within": "Worker, firm and year effects, a million rows",
    "slopes by unit, ML": "Mixed model with two random slopes, a million rows",
    "and time effects, a tenth of the units": "The same with time effects, 100,000 rows",
    "two-step difference GMM, a tenth of the units": "Two-step difference GMM, 90,000 rows",
}


def draw(rows):
    """Draw the chart if the rows have every headline job against a peer, and say whether they had."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if isinstance(row, Row) and row.yardstick != "one_ols"]
    jobs = {title: [row for row in rows if row.job == job] for job, title in TITLES.items()}
    if not all(jobs.values()):
        return False
    figure = Figure(figsize=(7.5, 6.6), layout="constrained")
    panels = figure.subplots(len(jobs), sharex=True, height_ratios=[len(peers) + 1 for peers in jobs.values()])
    for axes, (title, peers) in zip(panels, jobs.items(), strict=True):
        times = {"ecops": peers[0].cost, **{row.yardstick: row.yardstick_cost for row in peers}}
        names = sorted(times, key=times.get, reverse=True)
        colours = ["#1f6fb2" if name == "ecops" else "#b5bcc4" for name in names]
        bars = axes.barh(names, [times[name] for name in names], color=colours)
        axes.bar_label(bars, [f"{times[name]:.2g} s" for name in names], padding=4)
        axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
        axes.set_xscale("log")
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlim(0.01, 3 * max(row.yardstick_cost for peers in jobs.values() for row in peers))
    panels[-1].set_xlabel("Seconds on two cores (log scale)")
    PATH.parent.mkdir(exist_ok=True)
    figure.savefig(PATH, dpi=130)
    return True
