"""Failures that a caller can act on."""


class ReductionError(ValueError):
    """The network or the request cannot be reduced as asked. The message says what to change."""


class Singular(ReductionError):
    """A matrix cannot be factored."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row  # where the factorization broke down, if the back end tells


class NotPositiveDefinite(Singular):
    """A matrix that must be positive definite is singular or indefinite."""


class NotEnoughMemory(ReductionError):
    """The work would not fit in memory. Raised before the memory is taken."""
