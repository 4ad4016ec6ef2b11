"""Sets of whole seconds, as sorted lists of [first, last] that neither overlap nor touch."""

Intervals = list[list[int]]

MOST = 32


def add(intervals: Intervals, first: int, last: int) -> Intervals:
    """Past MOST intervals the two closest are joined: to read a stretch twice is harmless."""
    merged: Intervals = []
    for start, end in sorted([*intervals, [first, last]] if first <= last else intervals):
        if merged and start <= merged[-1][1] + 1:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    while len(merged) > MOST:
        closest = min(range(1, len(merged)), key=lambda n: merged[n][0] - merged[n - 1][1])
        merged[closest - 1][1] = merged.pop(closest)[1]
    return merged


def remove(intervals: Intervals, first: int, last: int) -> Intervals:
    if first > last:
        return intervals
    parts = (part for start, end in intervals for part in ([start, min(end, first - 1)], [max(start, last + 1), end]))
    return [part for part in parts if part[0] <= part[1]]


def first_from(intervals: Intervals, time: int) -> tuple[int, int] | None:
    """The first stretch that lies at or after `time`."""
    return next(((max(start, time), end) for start, end in intervals if end >= time), None)


def contains(intervals: Intervals, time: int) -> bool:
    return any(start <= time <= end for start, end in intervals)
