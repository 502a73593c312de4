"""Reading a JSON Lines file that a crash may have cut short, or an editor saved again."""

import json
import os
from pathlib import Path
from typing import Any

from torchfasura.files.text import decode_text, write_text


def parse_line(line: str) -> Any:
    """Return the JSON value on a line, or None if the line is not valid JSON."""
    try:
        return json.loads(line)
    except ValueError:
        return None


def read_whole_lines(path: Path) -> str:
    """Return a file's text, without a last line that was cut short."""
    text = decode_text(path.read_bytes(), path)
    whole_lines, newline, last_line = text.rpartition("\n")
    return text + "\n" if isinstance(parse_line(last_line), dict) else whole_lines + newline


def truncate_to(path: Path, text: str) -> None:
    """Leave exactly `text` in the file, as UTF-8, so that more lines can be appended."""
    if path.read_bytes().startswith(text.encode()):
        os.truncate(path, len(text.encode()))
    else:  # An editor saved the file in another encoding.
        write_text(path, text, overwrite=True)
