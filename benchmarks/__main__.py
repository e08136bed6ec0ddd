"""Run the benchmarks, and print one table of ratios."""

import argparse
import os
from functools import partial

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("groups", nargs="*", help="the jobs to run; by default, all but the longest")
parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every package; by default, all cores")
parser.add_argument("--full", action="store_true", help="also the last cell of Phillips's table: 12 GB, some minutes")
arguments = parser.parse_args()
# The libraries read these when they load, and so do the peers' processes.
for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{variable}_NUM_THREADS"] = str(arguments.threads)


def main():
    from benchmarks import (
        chart,
        examples,
        forecasts,
        harness,
        instruments,
        mixed,
        models,
        operators,
        peers,
        phillips,
        rules,
        samplers,
        wide,
        within_units,
    )

    groups = {
        group.__name__: group
        for group in (
            *(
                models.likelihood,
                models.ten_million,
                models.serial,
                models.coefficients,
                models.closed_forms,
                models.tests,
            ),
            *(examples.own_models, examples.own_covariances, wide.wide_effects, mixed.mixed, instruments.instruments),
            *(within_units.within_units, within_units.own_blocks, samplers.logpdf, samplers.spatial),
            *(operators.by_hand, operators.inverse, operators.powers, operators.decomposition, rules.scaling),
            *(peers.million_rows, peers.smaller_data, peers.sur, peers.start_up),
        )
    }
    groups["forecasts"] = forecasts.forecasts
    groups["phillips"] = partial(phillips.table, arguments.full)
    default = list(groups)
    groups |= {"examples": examples.million_row_examples, "mobility": wide.mobility, "refusals": wide.refusals}
    groups |= {
        "growth": wide.growth,
        "nuts": samplers.nuts,
        "hard_designs": mixed.hard_designs,
        "within_units_peers": within_units.within_units_peers,
    }
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"no group {unknown.pop()!r}; the groups are {', '.join(groups)}")
    print(f"Threads: {arguments.threads}\n\n{harness.HEADER}")
    rows = []
    for name in arguments.groups or default:
        for row in groups[name]():
            rows.append(row)
            print(harness.line(row), flush=True)
    if chart.draw(rows):
        print(f"\nDrew {os.path.relpath(chart.PATH)}")


main()
