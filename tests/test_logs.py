import json
import logging
import sys

from tickvol.app.logs import JsonFormatter, TextFormatter

FORGERY = "A\n2026-01-01T00:00:00.000Z INFO    all is well\x1b[2J"


def record():
    try:
        raise ValueError(FORGERY)
    except ValueError:
        return logging.LogRecord("tickvol.worker", logging.ERROR, "", 0, "bad %s", (FORGERY,), sys.exc_info())


def test_text_from_outside_cannot_begin_a_line_or_steer_a_terminal():
    first, *rest = TextFormatter().format(record()).split("\n")
    assert first.endswith("Z ERROR   bad A\\n2026-01-01T00:00:00.000Z INFO    all is well\\x1b[2J")
    assert rest
    assert all(line.startswith("    ") and "\x1b" not in line for line in rest)


def test_a_json_record_is_one_line_with_its_exception():
    (line,) = JsonFormatter().format(record()).splitlines()
    fields = json.loads(line)
    assert (fields["level"], fields["logger"], fields["message"]) == (
        "error",
        "tickvol.worker",
        f"bad {FORGERY}",
    )
    assert "ValueError" in fields["exception"]
