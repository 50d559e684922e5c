"""Output for commands. Users' text goes in as plain text, never as markup or control codes."""

import textwrap
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress
from rich.text import Text

from mixwell.method.runner import Inline, Runner

_QUIET_SECONDS = 1.0
_PIPED_WIDTH = 120


class Screen(Console):
    """Standard output."""

    def __init__(self) -> None:
        super().__init__(highlight=False, markup=False, emoji=False)
        if not self.is_terminal:
            self.width = _PIPED_WIDTH

    def plain(self, text: str) -> Text:
        """With escapes in place of what cannot be printed, or cannot be encoded here."""
        safe = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
        return Text(safe.encode(self.encoding, "backslashreplace").decode(self.encoding))

    def say(self, text: str = "", style: str = "") -> None:
        self.print(Text(textwrap.fill(self.plain(text).plain, self.width), style))

    def bullet(self, text: str) -> None:
        safe = self.plain(text).plain
        self.print(textwrap.fill(safe, self.width, initial_indent="- ", subsequent_indent="  "))


@contextmanager
def progress_bar(label: str) -> Iterator[Runner]:
    """A runner that shows a bar on a terminal's stderr, once the work has proved long."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield Inline()
        return
    bar = Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=1)
    timer = threading.Timer(_QUIET_SECONDS, bar.start)  # a first chunk can be long, so do not wait for it
    timer.start()
    try:
        yield Inline(lambda done: bar.update(task, completed=done))
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
