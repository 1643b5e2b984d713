"""Ranges and distinct keys, for many at a time."""

import math

import numpy as np

from tvopt.packing import Array


def expand_ranges(first: Array, counts: Array) -> tuple[Array, Array]:
    """For every member of the ranges `first[i] : first[i] + counts[i]`: i, and the member."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (first - np.cumsum(counts) + counts)[owners]


def sort_distinct(*keys: Array) -> tuple[Array, Array]:
    """The order that sorts by these keys, all at least -1, and where each new key begins."""
    spans = [int(key.max(initial=0)) + 2 for key in keys]
    if math.prod(spans) < 2**62:
        combined = np.zeros(len(keys[0]), dtype=np.int64)
        for key, span in zip(keys, spans, strict=True):
            combined = combined * span + key
        order = combined.argsort(kind="stable")
        keys = (combined,)
    else:
        order = np.lexsort(keys[::-1])
    new = np.zeros(len(order), dtype=bool)
    new[:1] = True
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    return order, np.flatnonzero(new)


def label_distinct(*keys: Array) -> tuple[Array, Array]:
    """A label for each item, shared where all keys agree, and the first item of each label."""
    order, first = sort_distinct(*keys)
    labels = np.empty(len(order), dtype=int)
    labels[order] = np.repeat(np.arange(len(first)), np.diff(first, append=len(order)))
    return labels, order[first]


def peaks_by(labels: Array, sizes: Array) -> Array:
    """For each size, the largest with its label."""
    peaks = np.zeros(labels.max(initial=0) + 1)
    np.maximum.at(peaks, labels, sizes)
    return peaks[labels]
