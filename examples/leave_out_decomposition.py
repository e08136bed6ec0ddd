"""Kline, Saggio and Sølvsten's (2020) leave-out variances of worker and firm effects, with no random projections.

    yᵢ = α[worker of i] + ψ[firm of i] + εᵢ,    or y = Zβ + ε, where the εᵢ are independent, with any variances σᵢ²

Over the rows, var(α), var(ψ) and cov(α, ψ) are quadratic forms β′Aβ. With S = Z′Z, the plug-in β̂′Aβ̂ is too large by

    Σᵢ Bᵢᵢσᵢ² = tr(S⁻¹AS⁻¹M),    where B = ZS⁻¹AS⁻¹Z′ and M = Z′diag(σ²)Z

The leave-out estimate subtracts that, at σ̂ᵢ² = (yᵢ − ȳ)rᵢ/(1 − Pᵢᵢ) for residuals r and leverages P. Taking off ȳ frees
it from the level of y, for a bias of order 1/n in σ̂ᵢ². One sparse factor of S gives the leverages and the traces.

What is left out is a row. If errors are correlated within a job, pass one row for each job, with its mean of y.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from ecops.operators import as_operator

MOMENTS = {"var(worker)": (0, 0), "var(firm)": (1, 1), "cov(worker, firm)": (0, 1)}


class Decomposition(NamedTuple):
    """Each of `MOMENTS`, in that order, over the rows in the mask `kept`."""

    plug_in: np.ndarray
    leave_out: np.ndarray
    kept: np.ndarray


def leave_one_out_connected(worker, firm):
    """A mask of the largest set of rows whose workers and firms stay connected without any one of those rows.

    Each row is an edge between its worker and its firm. Its leverage is 1 just if it is a bridge, an edge on no cycle,
    as is the row of a worker seen once. The bridges go, and of the parts that remain the one with most rows is kept.
    """
    worker, firm = _codes(worker, firm)
    # SciPy's search is quadratic in a node's edges, so a large firm becomes a chain of nodes, tied by double edges.
    rows, node = np.argsort(firm), firm + worker.max() + 1
    node[rows] += np.arange(len(rows)) // 256
    ties = np.repeat(node[rows[1:]][(np.diff(firm[rows]) == 0) & (np.diff(node[rows]) == 1)], 2)
    part = _parts_without_bridges(np.append(worker, ties - 1), np.append(node, ties))

    on_cycle = part[worker] == part[node]
    return on_cycle & (part[worker] == np.bincount(part[worker[on_cycle]], minlength=1).argmax())


def decompose(y, worker, firm, X=None):
    """The plug-in and leave-out moments on the leave-one-out connected set. `worker` and `firm` label each row.

    Covariates `X`, such as dummies for periods, are fitted with the effects, and their part is then taken off y as if
    it were known. That suits a few columns; X has no constant.
    """
    kept = leave_one_out_connected(worker, firm)
    if not kept.any():
        raise ValueError("every row has leverage 1, so none can be left out")
    y, n = np.asarray(y, dtype=float)[kept], kept.sum()
    worker, firm = _codes(np.asarray(worker)[kept], np.asarray(firm)[kept])

    # The last firm has no column: its effect is zero, which changes no moment and makes S positive definite.
    columns = np.column_stack([worker, worker.max() + 1 + firm]).ravel()
    Z = csr_array((np.ones(2 * n), columns, 2 * np.arange(n + 1)))[:, :-1]
    S = Z.T @ Z
    K = as_operator(S).inv()

    if X is not None:
        X = np.asarray(X, dtype=float)[kept].reshape(n, -1)
        within = X - Z @ (K @ (Z.T @ X))
        if (np.abs(np.linalg.qr(within, mode="r").diagonal()) <= 1e-8 * np.linalg.norm(X, axis=0)).any():
            raise ValueError("a column of X is a combination of the others and the effects, as a constant is")
        y = y - X @ np.linalg.lstsq(within, y)[0]
    y = y - y.mean()
    beta = K @ (Z.T @ y)
    leverages = (as_operator(Z) @ K @ as_operator(Z).T).diagonal()
    variances = y * (y - Z @ beta) / (1 - leverages)
    M = as_operator(Z.T @ (diags_array(variances) @ Z))

    # With diagonal G and H that pick two effects, and Z's column means m, A is G(S/n − mm′)H, made symmetric.
    # Its first term is sparse, and its second takes solves.
    is_firm = np.arange(len(beta)) > worker.max()
    picks = np.column_stack([~is_firm, is_firm]) * 1.0
    effects = np.cov(Z @ (picks * beta[:, None]), rowvar=False, bias=True)
    means = M.gram(K @ (picks * S.diagonal()[:, None] / n))
    plug_in, bias = [], []
    for a, b in MOMENTS.values():
        block = diags_array(picks[:, a]) @ S @ diags_array(picks[:, b])
        A = as_operator((block + block.T) / (2 * n))
        plug_in.append(effects[a, b])
        # K keeps its last K·M·K on the pattern of S, so with M in the middle the three traces share one pass.
        bias.append((K @ M @ K @ A).trace() - means[a, b])
    return Decomposition(np.array(plug_in), np.subtract(plug_in, bias), kept)


def _parts_without_bridges(left, right):
    """The connected part of each node, once the bridges are gone from the edges between `left` and `right`."""
    size = max(left.max(), right.max()) + 1

    def graph(tails, heads):
        return csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))

    # A path through one node of each part adds no cycle, and lets one search reach them all.
    links = graph(left, right)
    roots = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    order, parent = depth_first_order(links + graph(roots[:-1], roots[1:]), 0, directed=False)

    # Point one edge for each step of that search down, and all others up: only a bridge then has no way back (Robbins).
    place = np.argsort(order)
    upper, lower = np.where(place[left] < place[right], [left, right], [right, left])
    steps = np.flatnonzero(parent[lower] == upper)
    down = steps[np.unique(lower[steps], return_index=True)[1]]
    lower[down], upper[down] = upper[down], lower[down]
    return connected_components(graph(lower, upper), connection="strong")[1]


def _codes(worker, firm):
    both = np.asarray(worker), np.asarray(firm)
    if not 0 < len(worker) == len(firm) or any((labels != labels).any() for labels in both):
        raise ValueError("there must be rows, each with a worker and a firm")
    return [np.unique(labels, return_inverse=True)[1] for labels in both]


def main(n_workers=20_000, n_firms=2_000, n_periods=4):
    rng = np.random.default_rng(0)
    worker, period = np.divmod(np.arange(n_workers * n_periods), n_periods)
    job = np.cumsum((period == 0) | (rng.random(len(worker)) < 0.1)) - 1
    firm = rng.integers(n_firms, size=job.max() + 1)[job]
    psi = 0.3 * rng.standard_normal(n_firms)[firm]
    alpha = (0.5 * rng.standard_normal(n_workers) + 0.5 * psi[period == 0])[worker]
    y = alpha + psi + 0.05 * period + rng.uniform(0.2, 0.8, n_firms)[firm] * rng.standard_normal(len(worker))
    seen = rng.random(len(y)) < 0.8

    plug_in, leave_out, kept = decompose(y[seen], worker[seen], firm[seen], np.eye(n_periods)[period[seen], 1:])
    truth = np.cov(alpha[seen][kept], psi[seen][kept], bias=True)
    table = np.column_stack([[truth[pair] for pair in MOMENTS.values()], plug_in, leave_out])
    print(f"The leave-one-out connected set drops {(~kept).sum():,} of {len(kept):,} simulated rows.\n")
    print(f"{'truth':>28}{'plug-in':>10}{'leave-out':>10}")
    for name, row in zip(MOMENTS, table, strict=True):
        print(f"{name:18}" + "".join(f"{value:10.4f}" for value in row))
    return table


if __name__ == "__main__":
    main()
