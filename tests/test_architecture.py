import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_path_that_the_architecture_page_names_exists():
    paths = re.findall(r"`([\w/]+(?:/|\.py|\.lua))`", (ROOT / "docs/architecture.md").read_text())
    assert "worker/runner.py" in paths
    homes = (ROOT, ROOT / "service/tickvol")
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []
