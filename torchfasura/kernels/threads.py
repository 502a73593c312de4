"""Running a compiled kernel on several threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch


def in_parallel(
    work: Callable[[int, int], None], total: int, chunk: int, min_chunk: int = 1
) -> None:
    """Call `work(start, stop)` on chunks of `range(total)`, over torch's number of threads.

    A chunk is smaller, down to `min_chunk`, if a thread would otherwise have none.
    """
    threads = torch.get_num_threads()
    chunk = max(min(chunk, -(-total // threads)), min_chunk)
    starts = iter(range(0, total, chunk))

    def process_chunks() -> None:
        """Take chunks from the iterator that all threads share, until none is left."""
        for start in starts:
            work(start, min(start + chunk, total))

    extra_threads = min(threads, -(-total // chunk)) - 1
    futures = [_thread_pool(os.getpid()).submit(process_chunks) for _ in range(extra_threads)]
    process_chunks()
    for future in futures:
        future.result()


@cache
def _thread_pool(_process: int) -> ThreadPoolExecutor:
    """Return the thread pool of the process with this id, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())
