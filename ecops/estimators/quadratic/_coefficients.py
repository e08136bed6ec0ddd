"""Wansbeek and Kapteyn's two closed-form estimators of the random-coefficient covariances, on a complete panel.

Both work on the blocks V′[X, y] of the decomposition, and give Wⱼ = Rⱼ′ZⱼΣⱼZⱼ′Rⱼ as Aⱼ − σ²I.
"""

import numpy as np

from ecops._numerics import Array, small, tolerances
from ecops.covariance import WansbeekKapteyn
from ecops.estimators._regression import Columns, gram_of_rows, regress
from ecops.estimators.quadratic._amemiya import WithinFit

CLOSED_FORMS = ("wansbeek-kapteyn", "transformed")


def closed_form_components(
    H: Array, parts: WansbeekKapteyn, within: WithinFit, method: str
) -> tuple[float, dict[str, Array]]:
    """σ² and Wⱼ for the time and unit effects, before negative eigenvalues are set to zero."""
    idiosyncratic = within.ssr / within.df_resid
    # Amemiya's residuals, which keep the effects, are the paper's Û.
    data = H @ within.weights[:, None] if method == "wansbeek-kapteyn" else H
    p, q, k = len(parts.A1), len(parts.A2), data.shape[1]
    blocks = {
        "time": (parts.blocks["time"].V.T @ data).reshape(p, -1, k),
        "unit": (parts.blocks["unit"].V.T @ data).reshape(-1, q, k).swapaxes(0, 1),
    }
    lengths = np.linalg.norm(data, axis=0)
    return idiosyncratic, {
        name: _block_covariance(block, lengths, name) - idiosyncratic * np.eye(len(block))
        for name, block in blocks.items()
    }


def _block_covariance(block: Array, lengths: Array, name: str) -> Array:
    """Â = EE′/m for the p × m residuals E of a block (p, m, k + 1): by least squares, and then by one GLS step."""
    (size, repeats, width), A, fit = block.shape, np.eye(len(block)), None
    for _ in range(2 if width > 1 else 1):
        root = small.root(A, tolerance=tolerances.EQUAL)
        white = np.tensordot(root.inverse.T, block, 1).reshape(-1, width)
        if root.kept.all():
            fit = regress(gram_of_rows(white), *((fit.columns, 0.0) if fit else (Columns.all(width - 1), lengths)))
        if not (fit and root.kept.all()) or size * repeats <= len(fit.params):
            raise ValueError(
                f'method="transformed" has too few degrees of freedom for the {name} covariance; use method="reml"'
            )
        E = block @ fit.combination
        A = E @ E.T / repeats
    return A
