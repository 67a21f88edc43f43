"""What all tests share."""

import os

from hypothesis import HealthCheck, settings

# As in the product, a process has one core. BLAS reads this when NumPy loads it.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# The same examples in every run, and no limit on time: the first example compiles the kernels.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start the longest test first, so that the other worker is not left waiting for it."""
    items.sort(key=lambda item: item.get_closest_marker("longest") is None)
