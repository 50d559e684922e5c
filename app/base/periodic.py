"""Work that repeats in the background."""

import logging
import threading
from collections.abc import Callable
from typing import Self

from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)


class Periodic:
    """Calls `step` on a thread of its own: at once, then every `seconds`, or sooner when woken."""

    def __init__(self, name: str, seconds: float, step: Callable[[], object]) -> None:
        self._seconds, self._step = seconds, step
        self._woken = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.wake()
        self._thread.join(timeout=5)

    def wake(self) -> None:
        self._woken.set()

    def _run(self) -> None:
        while not self._stopping:
            try:
                self._step()
            except Unavailable as error:
                logger.debug("%s is waiting: %s", self._thread.name, error)
            except Exception:
                logger.exception("%s failed, and will be tried again", self._thread.name)
            self._woken.wait(self._seconds)
            self._woken.clear()
