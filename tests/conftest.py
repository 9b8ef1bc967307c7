import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for `same_bits`

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


@pytest.fixture(scope="session")
def data():
    """The folder of real scans and reference outputs, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the measured data in ../shared/data is absent")
    return DATA


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def same_bits():
    """For a test that compares two runs on the default device, since a GPU sums in any order."""
    torch.use_deterministic_algorithms(torch.cuda.is_available())
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
