import os
from pathlib import Path

import pytest
from torch.distributions import Distribution


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and real data, which are kept outside the repository."""
    name = os.environ.get("MBPP_SHARED")
    if not name:
        pytest.skip("Set MBPP_SHARED to the folder that holds reference/ and data/.")
    if not Path(name).is_dir():
        pytest.fail(f"MBPP_SHARED is {name!r}, which is not a folder. Correct it, or unset it to skip these tests.")
    return Path(name)


@pytest.fixture(autouse=True)
def restore_value_checks():
    """The first use of torch.compile switches torch's checks off for the process, and ours follow them."""
    yield
    Distribution.set_default_validate_args(True)
