"""Says which keyframes an image may show, in a time that hardly grows with the map. It needs no trained vocabulary.

Random hyperplanes turn a descriptor into a signature of 128 bits. Two signatures are compared only if they have one of
their eight parts in common, which is multi-index hashing.
"""

import numpy as np
from numpy.typing import NDArray

from companion.mapping import tuning
from companion.mapping.features import DESCRIPTOR_SIZE, Plane

_PARTS, _PART_VALUES = 8, 1 << 16
_MOST_DIFFERING_BITS = 20
_LONGEST_SEARCH = 40  # entries with one part in common. A part that more have says little of the place.
_FIRST_SLOTS = _PART_VALUES * np.arange(_PARTS)
_PLANES = np.random.default_rng(0).standard_normal((DESCRIPTOR_SIZE, 16 * _PARTS)).astype(np.float32)


class Index:
    def __init__(self) -> None:
        # Zeros take no memory until they are written. Entry 0 stands for none.
        most = 1 + tuning.MOST_KEYFRAMES * tuning.MOST_LANDMARKS
        self._signatures, self._keyframes = np.zeros((most, 2), np.uint64), np.zeros(most, np.int32)
        self._newest = np.zeros(_PARTS * _PART_VALUES, np.int32)  # the last entry with each value of each part
        self._earlier = np.zeros((most, _PARTS), np.int32)  # the one before an entry, for each of its parts
        self._size = 1

    def add(self, keyframe: int, vectors: Plane) -> None:
        signatures, slots = _signed(vectors)
        entries = np.arange(self._size, self._size + len(vectors))
        self._signatures[entries], self._keyframes[entries] = signatures, keyframe
        self._earlier[entries] = self._newest[slots]
        self._newest[slots] = entries[:, None]
        self._size += len(vectors)

    def votes(self, vectors: Plane, keyframes: int) -> NDArray[np.float64]:
        """For each keyframe, how many features have their like in it. One that many keyframes have counts for less."""
        signatures, slots = _signed(vectors)
        entries, (features, parts) = self._newest[slots].ravel(), np.indices(slots.shape).reshape(2, -1)
        found = []
        for _ in range(_LONGEST_SEARCH):
            rows = np.flatnonzero(entries)
            entries, features, parts = entries[rows], features[rows], parts[rows]
            found.append((entries, features))
            if not len(rows):
                break
            entries = self._earlier.take(_PARTS * entries + parts)
        entries, features = map(np.concatenate, zip(*found, strict=True))
        differing = np.bitwise_count(self._signatures.take(entries, 0) ^ signatures.take(features, 0))
        is_alike = differing[:, 0] + differing[:, 1] <= _MOST_DIFFERING_BITS
        pairs = np.unique(features[is_alike] * keyframes + self._keyframes[entries[is_alike]])
        voters, voted = np.divmod(pairs, max(keyframes, 1))
        return np.bincount(voted, np.bincount(voters)[voters] ** -0.5, keyframes).astype(np.float64)


def _signed(vectors: Plane) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    """The (N, 2) signatures, and the (N, parts) slots of their parts."""
    packed = np.packbits(vectors @ _PLANES > 0, axis=1)
    return packed.view(np.uint64), packed.view(np.uint16) + _FIRST_SLOTS
