import csv
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import SMALL

from torchfasura.experiments.formatting import Table
from torchfasura.reports import write_table

NAME = "[1] 5% a_b & c|d \\input{x} <b> $y$ --z\n# *w*"


def write_awkward_table(suffix):
    """Write a table whose names need escaping, in the format of `suffix`, and return its text."""
    rows = [(NAME, "-1.5 (-2.0 to +1.0)", 3), ("short", "it spans the rest")]
    result = SimpleNamespace(
        tables=lambda: [Table(("receiver", "P_e", "frames"), rows, "at Eb/N0=-3")],
        rows=lambda: [{"receiver": "=1+1", "p_e": -1.5}, {"receiver": NAME, "more": 2}],
    )
    write_table(result, f"table.{suffix}")
    return Path(f"table.{suffix}").read_text()


def test_latex_keeps_a_name_as_text():
    lines = write_awkward_table("tex").splitlines()
    assert r"\caption{at $E_b/N_0$=$-$3}\smallskip" in lines
    first, second = lines[lines.index(r"\midrule") + 1 :][:2]
    assert first == (
        r"{[}1] 5\% a\_b \& c\textbar{}d \textbackslash{}input\{x\} \textless{}b\textgreater{} "
        r"\$y\$ -{-}z \# *w* & $-$1.5 ($-$2.0 to +1.0) & 3 \\"
    )
    assert second.startswith(r"short & \multicolumn{2}")


def test_markdown_keeps_a_name_as_text():
    first, second = write_awkward_table("md").splitlines()[-2:]
    assert first.startswith(r"| \[1\] 5% a\_b \& c\|d \\input{x} \<b\> \$y\$ --z \# \*w\* | -1.5")
    assert second == "| short | it spans the rest |  |"


def test_csv_keeps_a_name_as_text_and_numbers_as_numbers():
    rows = list(csv.reader(write_awkward_table("csv").splitlines(keepends=True)))
    assert rows == [["receiver", "p_e", "more"], ["'=1+1", "-1.5", ""], [NAME, "", "2"]]


@pytest.mark.parametrize("words", [["sweep"], ["compare", "paper", "paper", "--thresholds", False]])
def test_the_commands_write_a_table_and_refuse_a_bad_file_first(command, refusal, words):
    words = [*words, *SMALL, "--users", 2, "--ebn0-db", 5, "--frames", 2, "--output", "r.jsonl"]
    assert ".tex, .md, .csv" in refusal(*words, "--table", "t.xlsx")
    assert not Path("r.jsonl").exists()
    command(*words, "--table", "t.md")
    assert "| paper | " in Path("t.md").read_text()
    assert "--overwrite" in refusal(*words, "--table", "t.md")
    command(*words, "--table", "t.md", "--overwrite")
