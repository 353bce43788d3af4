"""The package stays easy to find one's way in. `make lint` holds the direction of imports."""

from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "ftr_dask"


def test_few_modules_lie_loose_and_no_folder_is_crowded():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert counts[PACKAGE] <= 6
    assert max(counts.values()) <= 14
