"""The chances of leaving by each of several ways, from one pass."""

import numpy as np
import pytest
from scipy.stats import poisson

from tests.support.checking import analysed
from wavefront.explicit.space import from_scipy
from wavefront.measures.transient import uniformisation
from wavefront.measures.transient.exits import exit_chances
from wavefront.settings import Settings
from wavefront.solvers.driver.monitor import silent


@pytest.mark.parametrize("listed", [0, 10**6])
def test_each_way_out_keeps_its_digits(listed, monkeypatch):
    """A line of 200 stages, from each of which the chain may also drop out into state 201."""
    monkeypatch.setattr(uniformisation, "_MOST_LISTED", listed)
    monkeypatch.setattr(uniformisation, "_MANY_STEPS", 0)
    rates = np.pad(np.eye(201, k=1), (0, 2))
    rates[:200, 201], rates[200, 202] = 0.01, 1.0
    space = from_scipy(rates, blocks=2)
    region, *targets = (space.among(np.array(each)) for each in (range(200), [200], [201], [202]))

    with analysed(space) as analysis:
        end, out, beyond = exit_chances(analysis, region, targets, 50.0, Settings(), silent)

    assert end.value == pytest.approx(1.01**-200 * poisson.sf(199, 50.5), rel=1e-6, abs=0)
    assert out.value == pytest.approx(-np.expm1(-0.5), rel=1e-6)
    assert end.converged and out.converged and beyond.exact and beyond.value == 0
