"""Linear interpolation in SciPy and NumPy: what a user would try before any completion.

Both functions take `Y` of shape `(n1, n2, n3)` and a mask that is true where a value is observed,
`(n1, n2)` for whole tubes. Where there is nothing to interpolate from, they give the observed mean.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError


def spatial(Y: ArrayLike, mask: ArrayLike) -> np.ndarray:
    """Interpolate each slice over a Delaunay triangulation; outside it, take the nearest value."""
    X, observed = _mean_filled(Y, mask)
    if (observed == observed[..., :1]).all():  # one triangulation serves every slice
        _fill_plane(X, observed[..., 0])
    else:
        for k in range(X.shape[-1]):
            _fill_plane(X[..., k : k + 1], observed[..., k])
    return X


def along_tubes(Y: ArrayLike, mask: ArrayLike) -> np.ndarray:
    """Interpolate each tube between its observed entries, and hold its ends constant."""
    X, observed = _mean_filled(Y, mask)
    places = np.arange(X.shape[-1])
    for i, j in np.argwhere(observed.any(-1) & ~observed.all(-1)):
        seen = observed[i, j]
        X[i, j] = np.interp(places, places[seen], X[i, j, seen])
    return X


def _mean_filled(Y: ArrayLike, mask: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    data, observed = np.asarray(Y), np.asarray(mask).astype(bool)
    data = data.astype(np.result_type(data, np.float64))
    observed = np.broadcast_to(observed[..., None] if observed.ndim == 2 else observed, data.shape)
    return np.where(observed, data, data[observed].mean()), observed


def _fill_plane(X: np.ndarray, seen: np.ndarray) -> None:
    if seen.all() or not seen.any():
        return
    points, holes, values = np.argwhere(seen), np.argwhere(~seen), X[seen]
    nearest = values[KDTree(points).query(holes)[1]]
    try:
        linear = LinearNDInterpolator(points, values)(holes)
    except QhullError:  # the observed points lie on one line
        linear = nearest
    X[~seen] = np.where(np.isnan(linear), nearest, linear)
