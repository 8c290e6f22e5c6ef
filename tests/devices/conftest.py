import pytest

from tests.devices import standin
from tests.devices.standin import meter


@pytest.fixture
def measuring(accelerator):
    """Counts the host's waits and the peak of memory."""
    if accelerator.type != standin.NAME:
        pytest.skip("only the stand-in device keeps count")
    return meter.measuring
