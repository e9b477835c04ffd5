import pytest

from cpet_gym import InputError
from cpet_gym.support.literals import format_call, parse_call


def test_literals_round_trip():
    arguments = {"theta": [1, -0.5], "log": "a (b).csv", "exact": True, "bias": None}
    assert parse_call(format_call("CPETLB-X-v0", arguments)) == ("CPETLB-X-v0", arguments)


@pytest.mark.parametrize(
    "text", ["a(1)", "a(x=1", "a(x=y)", "a(x=1)(y=2)", "a(x=1) + 1", "a(**{})", "a(x=1, x=2)"]
)
def test_anything_but_named_literals_is_refused(text):
    with pytest.raises(InputError, match="cannot read"):
        parse_call(text)


def test_arguments_are_never_evaluated(tmp_path):
    with pytest.raises(InputError, match="must be a literal"):
        parse_call(f"a(x=open({str(tmp_path / 'made')!r}, 'w'))")
    assert not (tmp_path / "made").exists()
