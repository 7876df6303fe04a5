"""The rival: MiniRocket features, and the distance to the nearest good batch.

It runs in an environment of its own, as `python minirocket.py TRIALS.npz SCORES.npz`.
"""

import sys

import numpy as np
from aeon.transformations.collection.convolution_based import MiniRocket
from numpy.typing import NDArray
from scipy.spatial.distance import cdist


def distances(batches: NDArray[np.float32], learned: int) -> NDArray[np.float64]:
    """`batches` is (batch, sensor, point). The first `learned` are set against one another."""
    history = batches[:learned]
    mean, sd = history.mean(axis=(0, 2), keepdims=True), history.std(axis=(0, 2), keepdims=True)
    scaled = (batches - mean) / np.where(sd > 0, sd, 1)
    features = MiniRocket(random_state=0).fit(scaled[:learned]).transform(scaled)
    apart = cdist(features, features[:learned])
    np.fill_diagonal(apart, np.inf)
    return np.asarray(apart.min(axis=1))


if __name__ == "__main__":
    with np.load(sys.argv[1]) as given:
        sizes = given["learned"]
        np.savez(sys.argv[2], *(distances(given[f"arr_{i}"], n) for i, n in enumerate(sizes)))
