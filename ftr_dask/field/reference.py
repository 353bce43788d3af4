"""The value q₀ from which relative errors are measured: ‖q − q̂‖ / ‖q − q₀‖.

Against ‖q‖, a step from 290 to 291 K could be lost altogether within an error of 0.2%.
"""

# Of the range. A front's tails seldom reach 0 itself, and so small an offset hides no front.
_NEGLIGIBLE = 0.01


def reference_value(low: float, high: float) -> float:
    """The value from `low` to `high` that is nearest to zero. For a constant field it is zero."""
    nearest = min(max(0.0, low), high)
    return float(nearest) if abs(nearest) > _NEGLIGIBLE * (high - low) > 0 else 0.0
