"""The ways to arrive at a model, and what follows from each."""

from enum import StrEnum


class Method(StrEnum):
    """The value is the stored attribute ``method``."""

    POD = "pod"
    DISTANCE = "distance"
    REFINED = "refined"
    GENERAL = "general"
    TRANSPORT = "transport"
    AUTO = "auto"

    @property
    def has_level_set(self) -> bool:
        """Whether the fit starts from a level set, and has POD beside it for comparison."""
        return self is not Method.POD

    @property
    def is_nested(self) -> bool:
        """Whether the model is a truncated SVD, so that its truncations are the lower ranks'."""
        return self in (Method.POD, Method.DISTANCE)

    @property
    def refines(self) -> bool:
        return not self.is_nested

    @property
    def chooses_forms(self) -> bool:
        """Whether each variable is fitted alone, in the form that suits it."""
        return self in (Method.GENERAL, Method.TRANSPORT, Method.AUTO)

    @property
    def max_searched(self) -> int:
        """The highest rank that a tolerance tries. Nested models cost one fit for all ranks."""
        return 512 if self.is_nested else 64
