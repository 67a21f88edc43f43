"""The simulated speed-up of the largest models. Nothing is timed."""

import pytest

from tests.support.command import wavefront


@pytest.mark.parametrize(("model", "size"), [("kanban", 10), ("fms", 13), ("polling", 22)])
def test_32_hosts_on_infiniband_are_predicted_to_sweep_24_times_as_fast(model, size):
    done = wavefront("plan", model, "-c", f"K={size}", "--cluster", "infiniband", "--json")
    assert done.report["ranks"] == 32
    assert done.report["predicted_speedup"] >= 24
