"""Fails a process that ends with Gloo's threads running. They would abort it only now and then."""

import atexit
import os
import time
from contextlib import suppress
from pathlib import Path


@atexit.register  # the first to be registered, and so the last to run
def refuse_running_threads():
    for _ in range(100):  # Linux may list a thread for a moment after it was joined
        with suppress(OSError):
            if not any(
                "gloo" in name.read_text() for name in Path("/proc/self").glob("task/*/comm")
            ):
                return
        time.sleep(0.1)
    os.write(2, b"Gloo's threads are still running\n")
    os._exit(1)
