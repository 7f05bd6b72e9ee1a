"""Union-find over the pixels that rows of samples pass through."""

import numpy as np

from .._base import Array, compiled


@compiled
def _link(parent: Array, a: int, b: int) -> int:
    """Union-find: join the trees of a and b under the lower root, and return it."""
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    while parent[b] != b:
        parent[b] = parent[parent[b]]
        b = parent[b]
    parent[max(a, b)] = min(a, b)
    return min(a, b)


@compiled
def link_rows(parent: Array, index: Array, gaps: Array, length: int) -> None:
    next_gap = 0
    for start in range(0, len(index), length):
        root = np.int32(-1)
        for t in range(start, start + length):
            if next_gap < len(gaps) and gaps[next_gap] == t:
                next_gap += 1
                continue
            for c in range(index.shape[1]):
                if parent[index[t, c]] != root:
                    root = np.int32(_link(parent, index[t, c] if root < 0 else root, index[t, c]))  # type: ignore[arg-type]


@compiled
def link_to(parent: Array, other: Array) -> None:
    """Merge another forest into this one, and point every pixel straight at its root."""
    for pixel in range(len(parent)):
        _link(parent, np.int32(pixel), other[pixel])  # type: ignore[arg-type]
    for pixel in range(len(parent)):
        parent[pixel] = parent[parent[pixel]]
