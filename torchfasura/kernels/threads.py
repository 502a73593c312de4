"""Running a compiled kernel on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


def in_parallel(work: Callable[[int, int], None], total: int, chunk: int) -> None:
    """Call `work(start, stop)` on chunks of `range(total)`, over torch's number of threads.

    Plain threads survive a fork into loader workers, which Numba's OpenMP pool does not.
    """
    starts = iter(range(0, total, chunk))

    def drain() -> None:
        for start in starts:
            work(start, min(start + chunk, total))

    helpers = min(torch.get_num_threads(), -(-total // chunk)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        running = [pool.submit(drain) for _ in range(helpers)]
        drain()
        for helper in running:
            helper.result()
