"""Each folder of `data` holds what one release offered and wrote, and never changes.

names.json        the offered names, with their parameters
interface.json    modules, flags, agents' options, ids and entry points, from `record.py`
results/          a result folder, which `suite.toml` made
policy.zip        a trained policy
expected.json     the folder's answers and samples, and the policy's task
chances.json      the chance that the release gave each action, along `scripted_observations`
"""

import json
from pathlib import Path

import pytest

RELEASES = sorted((Path(__file__).parent / "data").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder of one release."""
    return request.param


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text("utf-8"))
