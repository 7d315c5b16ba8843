"""A program written against a release must keep working. A failure here is a broken promise."""

import json
from pathlib import Path

import pytest

from tests.release.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


def breaks(old, new, where=""):
    """Where the new surface does not hold all of the old."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from breaks(value, new[key], f"{where}/{key}") if key in new else [f"{where}/{key} is gone"]
    elif (new[: len(old)] if isinstance(old, list) else new) != old:
        yield f"{where} was {old}, and is {new}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_of_a_release_s_surface_is_still_there(release):
    assert list(breaks(json.loads(release.read_text()), json.loads(json.dumps(surface())))) == []


def test_additions_at_the_end_are_no_break_and_all_else_is():
    old = {"f": {"positional": ["a", "b"], "required": "a"}}
    assert not list(breaks(old, {"f": {"positional": ["a", "b", "c"], "required": "a"}, "g": {}}))
    assert len(list(breaks(old, {"f": {"positional": ["a", "c", "b"], "required": "a,c"}}))) == 2
    assert list(breaks(old, {})) == ["/f is gone"]
