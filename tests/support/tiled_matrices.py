"""Random tiled matrices with every kind of leaf, and vectors that need no engine."""

import numpy as np

from wavefront.matrix.layout import Layout
from wavefront.matrix.ragged import starts_of
from wavefront.matrix.tiled import Entries, TiledMatrix


class LocalVector:
    def __init__(self, layout, values):
        self.values = np.array(values, float)
        self.address = self.values.ctypes.data + 8 * layout.block_start[:-1]


def random_matrix(seed, blocks=5, tiles=40):
    """Return a matrix with shared panels and leaves, and no entry on the diagonal."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 3, 8, 13, 16, 21], 2, replace=False)
    counts = rng.integers(1, tiles, 2)
    tile_shape = (rng.random(counts.sum()) < 0.3).astype(int)
    layout = Layout(rng.integers(0, 2, blocks), starts_of(counts), tile_shape, sizes)
    leaves, panels, leaf_of, panel_of = [], [], {}, {}

    def leaf(a, b, kind):
        if (a, b, kind) not in leaf_of:
            row = np.arange(min(a, b))
            column, scale = row + (b - len(row)), np.full(len(row), 1.5)
            if kind == "uneven":
                row, column = row[1:], column[:-1]
                scale = rng.random(len(row))
            elif kind != "run":
                row, column = rng.integers(0, a, 2 * a), rng.integers(0, b, 2 * a)
                row, column = row[row != column], column[row != column]
                scale = rng.random(len(row))
            leaf_of[a, b, kind] = len(leaves)
            leaves.append(list(zip(row, column, scale, strict=True)))
        return leaf_of[a, b, kind]

    def panel(m, n, own, variant):
        if (m, n, own, variant) not in panel_of:
            a, b = (sizes[tile_shape[layout.shape_start[k] :][: counts[k]]] for k in (m, n))
            links = [(t, t, 2.0, leaf(a[t], a[t], "core")) for t in range(len(a)) if own]
            for _ in range(len(a) // 2 if own else 4 * len(a)):
                t, u = rng.integers(len(a)), rng.integers(len(b))
                if t != u or not own:
                    kind = rng.choice(["run", "run", "uneven", "sparse"])
                    links.append((t, u, rng.random(), leaf(a[t], b[u], kind)))
            panel_of[m, n, own, variant] = len(panels)
            panels.append(links)
        return panel_of[m, n, own, variant]

    shape = layout.block_shape
    pairs = [(b, b) for b in range(blocks)] + rng.integers(0, blocks, (2 * blocks, 2)).tolist()
    top = [
        (a, b, rng.choice([0.5, 1.0]), panel(shape[a], shape[b], a == b, rng.integers(2)))
        for a, b in pairs
    ]
    return TiledMatrix(layout, _entries([top], 4), _entries(panels, 4), _entries(leaves, 3))


def _entries(lists, width):
    table = np.array([item for items in lists for item in items], float).reshape(-1, width)
    start = starts_of(np.array([len(items) for items in lists]))
    child = table[:, 3].astype(int) if width == 4 else np.zeros(0, int)
    return Entries(start, *table[:, :2].T.astype(int), table[:, 2].copy(), child)
