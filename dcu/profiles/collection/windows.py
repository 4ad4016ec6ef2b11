"""How much to ask for at once. A lost block costs the whole answer, so a poor link needs small windows."""

from dataclasses import dataclass

from dcu.profiles.layout import Layout

_SMALLEST, _FIRST, _LARGEST = 400, 2000, 8000
_SHORTEST = 60


@dataclass(slots=True)
class Windows:
    """For one meter."""

    target: float = _FIRST
    """Bytes."""
    limit: int | None = None
    """Seconds, after a window has failed that was expected to be small."""
    stride: int = 0
    """Seconds, while windows come back empty."""

    def length(self, layout: Layout, expected_sparse: bool) -> int | None:
        """In seconds, or None for all that is missing."""
        if expected_sparse or not layout.period:
            return self.limit
        return max(max(int(self.target // layout.row_size), 1) * layout.period, self.stride)

    def is_worth_keeping(self, layout: Layout) -> bool:
        """Whether new ones would have another length. For most logs they never do."""
        return self != Windows() if layout.period else self.limit is not None

    def succeeded(self, length: int, size: int, *, was_empty: bool) -> None:
        if size > self.target / 2:
            self.target = min(self.target * 1.25, _LARGEST)
        self.stride = 2 * length if was_empty else 0
        if self.limit and (size < self.target / 2 or length < self.limit):
            self.limit = 2 * length if length >= self.limit else None

    def failed(self, length: int) -> None:
        self.target = max(self.target / 2, _SMALLEST)
        self.limit, self.stride = max(length // 2, _SHORTEST), 0
