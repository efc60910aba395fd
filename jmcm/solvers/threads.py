"""One BLAS thread while a solver runs.

The matrices are too small to gain from more, and the separate thread pools of NumPy and
SciPy can slow each other tenfold when calls alternate between them.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, unless another solver in this process is doing so."""
    if not _lock.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _lock.release()
