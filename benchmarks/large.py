"""Two-way ML on Parquet that no worker could hold, against the time that Dask takes to read and sum it.

Run `python -m benchmarks.large`. The default 100 million rows take about 5 GB in the temporary folder.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import ecops
from benchmarks.workloads import FORMULA, incomplete_panel

TARGET = 6
N_PERIODS, KEEP = 20, 0.8


def write_partition(number: int, n_units: int, folder: Path) -> int:
    """Units of its own, under the period effects that all partitions share."""
    period_effects = np.sqrt(0.2) * np.random.default_rng(0).standard_normal(N_PERIODS)
    frame = incomplete_panel(n_units, N_PERIODS, KEEP, seed=number + 1)
    # Over so many units, the means by period are the partition's own effects, with the intercept of 1.
    frame["y"] += 1 + period_effects[frame["time"] - 2000] - frame.groupby("time")["y"].transform("mean")
    frame["unit"] += number * n_units
    frame.to_parquet(folder / f"part.{number:05}.parquet", index=False)
    return len(frame)


def read_and_sum(folder: Path) -> Any:
    return dd.read_parquet(folder).sum().compute()


def fit(folder: Path) -> ecops.Fit:
    return ecops.random_effects(FORMULA, dd.read_parquet(folder), unit="unit", time="time", effects="both", method="ml")


def seconds(work: Callable[[Path], Any], folder: Path) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(folder)
    return time.perf_counter() - start, result


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000, help="about how many rows to write")
    parser.add_argument("--partition-rows", type=int, default=1_000_000, help="about how many go in each file")
    parser.add_argument("--repeats", type=int, default=3, help="how often each is timed; the best time counts")
    options = parser.parse_args()
    n_partitions = max(1, round(options.rows / options.partition_rows))
    n_units = round(options.rows / n_partitions / (N_PERIODS * KEEP))

    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with (
        tempfile.TemporaryDirectory(prefix="ecops-large-") as name,
        LocalCluster(**workers, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        folder = Path(name)
        n_rows = sum(client.gather(client.map(write_partition, range(n_partitions), n_units=n_units, folder=folder)))
        size = sum(file.stat().st_size for file in folder.iterdir())
        print(
            f"{n_rows:,} rows in {n_partitions} files, {size / 1e9:.1f} GB; two workers with one thread and 2 GB each"
        )
        reading, fitting = [], []
        for _ in range(options.repeats):
            reading.append(seconds(read_and_sum, folder)[0])
            elapsed, result = seconds(fit, folder)
            fitting.append(elapsed)
        peak = max(client.run(peak_megabytes).values())

    print(result.summary())
    for label, times in (("read and sum", reading), ("two-way ML", fitting)):
        print(f"{label:<14}{min(times):8.2f} s   (runs: {', '.join(f'{it:.2f}' for it in times)})")
    print(f"{'ratio':<14}{min(fitting) / min(reading):8.2f}     (target: {TARGET} or less)")
    print(f"peak memory: {peak:,.0f} MB in a worker, {peak_megabytes():,.0f} MB in the client and scheduler")


if __name__ == "__main__":
    main()
