"""Each folder of `data` holds what one release wrote, and never changes.

results/          a result folder, which `suite.toml` made
policy.zip        a trained policy
expected.json     the folder's answers and samples, and the policy's task
chances.json      the chance that the release gave each action, along `scripted_observations`
"""

from pathlib import Path

import pytest

RELEASES = sorted((Path(__file__).parent / "data").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder of one release."""
    return request.param
