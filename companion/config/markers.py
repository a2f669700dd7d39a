"""Checks that the configured markers exist, can be told apart, and fit on their pads."""

from collections.abc import Iterator, Sequence

from companion.config.dictionaries import fault_in_marker, pattern_of
from companion.config.schema import MarkerConfig

MOST_PADS = 32  # each one that is seen adds four states to the filter


def faults_in_markers(markers: Sequence[MarkerConfig]) -> Iterator[tuple[int, str]]:
    """Each with the marker's place in the list."""
    patterns: set[bytes] = set()
    pads: dict[str | int, list[MarkerConfig]] = {}
    for index, marker in enumerate(markers):
        if fault := fault_in_marker(marker.dictionary, marker.id):
            yield index, fault
            continue
        if (pattern := pattern_of(marker.dictionary, marker.id)) in patterns:
            yield index, f"{marker.dictionary} id {marker.id} is listed twice. Keep one."
        patterns.add(pattern)
        others = pads.setdefault(index if marker.pad is None else marker.pad, [])
        yield from ((index, fault) for other in others if (fault := _fault_between(marker, other)))
        others.append(marker)
        if len(pads) > MOST_PADS:
            yield index, f"there are over {MOST_PADS} pads. Join markers on one surface with 'pad' and 'offset_m'."


def _fault_between(marker: MarkerConfig, other: MarkerConfig) -> str | None:
    pair = f"ids {other.id} and {marker.id} of pad '{marker.pad}'"
    apart_m = max(abs(ours - theirs) for ours, theirs in zip(marker.offset_m, other.offset_m, strict=True))
    if apart_m < (marker.size_m + other.size_m) / 2:
        return (
            f"{pair} overlap. Give each its centre as offset_m, in metres toward the pad's top edge and to its right."
        )
    for key in "position_m", "rotation_deg":
        if getattr(marker, key) is not None and getattr(other, key) is not None:
            return f"{pair} both have {key}. Keep one: it places the whole pad."
    return None
