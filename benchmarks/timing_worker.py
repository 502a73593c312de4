"""Times what each line of its input asks for, with whichever torchfasura is first on the path.

It is run as a script, and uses only names that every release has.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from torchfasura import Codebook, RayleighChannel, Receiver, Scheme
from torchfasura.channel import Purpose, draw_frame, frame_generator
from torchfasura.polar import ListDecoder

DEVICE = torch.device(sys.argv[1])
WORDS = 1024
NOISE = 2.7


@cache
def _receiver(preset: str, users: int) -> Receiver:
    """Build a preset on the paper's codebook for this number of users, once."""
    return Receiver.preset(preset, Codebook(Scheme.named("paper", users)).to(DEVICE))


def time_frame(number: int, preset: str, users: int, ebn0_db: float) -> dict[str, Any]:
    """Decode one numbered frame, and return the seconds taken, the messages and the P_e."""
    receiver = _receiver(preset, users)
    generator = frame_generator(Purpose.REPORT, 0, number)
    drawn = draw_frame(receiver.codebook, RayleighChannel(50), users, ebn0_db, generator)
    decoded, seconds = _time_call(lambda: receiver(drawn.received, drawn.noise_variance, users))
    sent = _as_hex_set(drawn.messages)
    returned = _as_hex_set(decoded.messages[decoded.valid])
    p_e = len(sent - returned) / users + len(returned - sent) / max(len(returned), 1)
    return {"seconds": seconds, "found": sorted(returned), "p_e": p_e}


def time_words(number: int, list_size: int) -> dict[str, Any]:
    """List-decode noisy words of the paper's polar code, and return the seconds for one word."""
    code = Scheme().polar_code()
    generator = torch.Generator().manual_seed(number)
    signs = 1 - 2 * code(torch.randint(2, (WORDS, code.message_bits), generator=generator)).float()
    llrs = 2 / NOISE * (signs + NOISE**0.5 * torch.randn(signs.shape, generator=generator))
    decoder = ListDecoder(code, list_size).to(DEVICE)
    llrs = llrs.to(DEVICE)
    return {"seconds": _time_call(lambda: decoder(llrs))[1] / WORDS}


def _time_call(action: Callable[[], Any]) -> tuple[Any, float]:
    """Call `action`, and return its result and the seconds until the device has finished."""
    wait = torch.get_device_module(DEVICE).synchronize
    wait()
    started = time.perf_counter()
    result = action()
    wait()
    return result, time.perf_counter() - started


def _as_hex_set(messages: torch.Tensor) -> set[str]:
    """Return the rows of `messages [K, B]` as a set of strings, which JSON can carry."""
    return {bytes(bits).hex() for bits in messages.tolist()}


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    jobs: dict[str, Callable[..., Any]] = {"frame": time_frame, "words": time_words}
    for name, *arguments in map(json.loads, sys.stdin):
        print(json.dumps(jobs[name](*arguments)), flush=True)
