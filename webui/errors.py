"""Why a request is not carried out. The words are shown to the user."""


class Problem(Exception):
    def __init__(self, status: int, words: str, field: str | None = None) -> None:
        super().__init__(words)
        self.status = status
        self.field = field


class BadInput(Problem):
    def __init__(self, words: str, field: str | None = None) -> None:
        super().__init__(400, words, field)


class NotFound(Problem):
    def __init__(self, words: str = "There is no such page.") -> None:
        super().__init__(404, words)


class Conflict(Problem):
    """The request is sound, but cannot be carried out now or on this unit."""

    def __init__(self, words: str) -> None:
        super().__init__(409, words)
