"""Decoded frames as a table, CSV or JSON, written as they come."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import NamedTuple, TextIO

import torch
from torch import Tensor

from torchfasura.metrics import Counts, Rates, count_errors
from torchfasura.radio.decoding import DecodedFrame

REPORT_VERSION = 1
FORMATS = {
    "table": "frame  round  SNR (dB)  message  confidence\n",
    "csv": "frame,message,snr_db,round,confidence\n",
    "json": f'{{"version": {REPORT_VERSION}, "frames": [',
}
"""How each begins."""
ROWS = {
    "table": "{frame:5}  {round:5}  {snr_db:8.2f}  {message}  {confidence:.4f}\n",
    "csv": "{frame},{message},{snr_db},{round},{confidence}\n",
}
OFFSET_COLUMNS = {
    "table": ("  timing (us)  carrier (Hz)", "  {timing_us:11.3f}  {carrier_hz:12.1f}"),
    "csv": (",timing_us,carrier_hz", ",{timing_us},{carrier_hz}"),
}
"""What a receiver that tracks offsets adds to the heading and to each row."""


class Totals(NamedTuple):
    """Sums over the frames written."""

    frames: int
    messages: int
    users: int
    rates: Rates | None


def write_report(
    frames: Iterable[DecodedFrame],
    truth: Sequence[Tensor] | None,
    form: str,
    output: TextIO,
    offsets: bool = False,
) -> Totals:
    """Write every frame, scored if there is a truth. Ctrl-C leaves a whole, shorter report."""
    done = messages = users = 0
    counts = []
    output.write(FORMATS[form].replace("\n", OFFSET_COLUMNS.get(form, ("",))[0] * offsets + "\n"))
    with suppress(KeyboardInterrupt):
        for heard in frames:
            output.write(_text(heard, form))
            done, messages, users = done + 1, messages + len(heard.messages), users + heard.users
            if truth:
                valid = torch.ones(len(heard.messages), dtype=torch.bool)
                counts.append(
                    Counts(*count_errors(heard.messages, valid, truth[heard.frame]).tolist())
                )
    rates = Rates.of(counts) if truth else None
    if form == "json":
        output.write(f'], "score": {json.dumps(rates and asdict(rates))}}}\n')
    return Totals(done, messages, users, rates)


def _text(heard: DecodedFrame, form: str) -> str:
    if form != "json":
        line = ROWS[form].replace(
            "\n", OFFSET_COLUMNS[form][1] * (heard.offsets is not None) + "\n"
        )
        return "".join(line.format(**row) for row in heard.rows())
    frame = {"frame": heard.frame, "users": heard.users, "noise_variance": heard.noise_variance}
    return ", " * bool(heard.frame) + json.dumps(frame | {"messages": heard.rows()})
