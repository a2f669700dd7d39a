from types import SimpleNamespace

import pytest

from companion.sim.sensors.snapshots import simulated_snapshots
from tests.mapping.flights import laps, mapped


@pytest.fixture(scope="package")
def site():
    """Three laps, and their map."""
    flight = laps(3)
    snapshots = list(simulated_snapshots(flight))
    tier, fixes = mapped(snapshots)
    return SimpleNamespace(flight=flight, snapshots=snapshots, tier=tier, fixes=fixes, saved=tier.saved())
