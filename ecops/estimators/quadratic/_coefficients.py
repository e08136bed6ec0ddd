"""Wansbeek and Kapteyn's two closed-form estimators of the random-coefficient covariances, on a complete panel.

Both work on the blocks V′[X, y] of the decomposition, and give Wⱼ = Rⱼ′ZⱼΣⱼZⱼ′Rⱼ as Aⱼ − σ²I.
"""

import numpy as np

from ecops._numerics import Array, small
from ecops.covariance import WansbeekKapteyn
from ecops.estimators._within_fit import WithinFit

CLOSED_FORMS = ("wansbeek-kapteyn", "transformed")


def closed_form_components(
    H: Array, parts: WansbeekKapteyn, within: WithinFit, method: str
) -> tuple[float, dict[str, Array]]:
    """σ² and Wⱼ for the time and unit effects, before negative eigenvalues are set to zero."""
    idiosyncratic = within.ssr / (parts.blocks["within"].V.shape[1] - within.rank)
    # Amemiya's residuals, which keep the effects, are the paper's Û.
    data = H @ within.weights[:, None] if method == "wansbeek-kapteyn" else H
    p, q, k = len(parts.A1), len(parts.A2), data.shape[1]
    blocks = {
        "time": (parts.blocks["time"].V.T @ data).reshape(p, -1, k),
        "unit": (parts.blocks["unit"].V.T @ data).reshape(-1, q, k).swapaxes(0, 1),
    }
    lengths = np.linalg.norm(data, axis=0)
    lengths = np.append(lengths[:-1], 1.0)
    return idiosyncratic, {
        name: _block_covariance(block / lengths, name) - idiosyncratic * np.eye(len(block))
        for name, block in blocks.items()
    }


def _block_covariance(block: Array, name: str) -> Array:
    """Â = EE′/m for the p × m residuals E of a block (p, m, k + 1): by least squares, and then by one GLS step."""
    size, repeats, columns = block.shape
    _, lengths, directions = np.linalg.svd(block[:, :, :-1].reshape(size * repeats, -1), full_matrices=False)
    X, y = block[:, :, :-1] @ directions[lengths > 1e-8].T, block[:, :, -1]
    A = np.eye(size)
    for _ in range(2 if columns > 1 else 1):
        root = small.root(A, tolerance=1e-12)
        if not root.kept.all() or size * repeats <= X.shape[2]:
            raise ValueError(
                f'method="transformed" has too few degrees of freedom for the {name} covariance; use method="reml"'
            )
        white_X, white_y = (np.tensordot(root.inverse.T, part, 1) for part in (X, y))
        E = y - X @ np.linalg.lstsq(white_X.reshape(size * repeats, -1), white_y.ravel(), rcond=None)[0]
        A = E @ E.T / repeats
    return A
