"""What every public function does around its work: read keywords, word errors, and show progress."""

import importlib
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import BaseModel
from rich.console import Console
from rich.progress import Progress

from mixwell.api.schema import validate
from mixwell.errors import Invalid, Listing, MixwellError, Option, Wording
from mixwell.method.metric import Metric
from mixwell.method.runner import Inline, Runner

M = TypeVar("M", bound=BaseModel)

QUIET_SECONDS = 1.0  # work that ends sooner shows no progress


class PythonWording(Wording):
    """Writes options as keyword arguments. `renamed` has those whose keyword is not their HTTP name."""

    def __init__(self, renamed: Mapping[str, str]) -> None:
        self.renamed = renamed

    def option(self, option: Option) -> str:
        keyword, *keys = self.renamed.get(option.name, option.name).split(".")
        value = "..." if option.value is None else repr(option.value)
        for key in reversed(keys):
            value = f"{{{key!r}: {value}}}"
        return f"{keyword}={value}"

    def listing(self, listing: Listing) -> str:
        return f"the dashboard's list of {listing.kind}"


@contextmanager
def python_errors(renamed: Mapping[str, str] | None = None) -> Iterator[None]:
    """Word errors for Python, and drop the library's own frames from their tracebacks."""
    wording = PythonWording(renamed or {})
    try:
        yield
    except MixwellError as error:
        error.wording = wording
        error.field = error.field and wording.renamed.get(error.field, error.field)
        raise error.with_traceback(None) from None


def check_keywords(function: str, given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, 1)
            advice = f"Did you mean {close[0]!r}?" if close else f"See help(mixwell.{function})."
            if name in Metric.model_fields and "metric" in known:
                advice = f"It is part of a metric's definition: mixwell.Metric(..., {name}=...)."
            raise Invalid(f"{function}() has no argument {name!r}. {advice}", name)


def parse(model: type[M], keywords: Mapping[str, Any]) -> M:
    """Validate the keywords that are fields of `model`. None stands for a keyword's default."""
    fields = {name: value for name, value in keywords.items() if name in model.model_fields}
    return validate(model, {name: plain(value) for name, value in fields.items() if value is not None})


def plain(value: Any) -> Any:
    """A value as JSON would have it: without tuples, ranges, or the types of NumPy, pandas and Polars."""
    if isinstance(value, Metric):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    for method in ("tolist", "to_list"):
        if hasattr(value, method):
            return plain(getattr(value, method)())
    return value


def as_list(value: Any) -> Any:
    """A lone value as a list of one."""
    value = plain(value)
    return value if value is None or isinstance(value, list) else [value]


def as_text(value: Any) -> Any:
    """Numbers and booleans as text, for keywords that name a column or one of its values."""
    value = plain(value)
    if isinstance(value, list):
        return [as_text(item) for item in value]
    return str(value) if isinstance(value, int | float) else value


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Runner]:
    """A runner that shows a bar in a notebook or on a terminal's stderr, once the work has proved long."""
    console = Console(stderr=True)
    if shown and console.is_jupyter:
        yield from _notebook_bar(label)
    elif shown and console.is_terminal:
        yield from _terminal_bar(label, console)
    else:
        yield Inline()


def _terminal_bar(label: str, console: Console) -> Iterator[Runner]:
    bar = Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=1)
    timer = threading.Timer(QUIET_SECONDS, bar.start)  # a first chunk can be long, so do not wait for it
    timer.start()
    try:
        yield Inline(lambda done: bar.update(task, completed=done))
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


def _notebook_bar(label: str) -> Iterator[Runner]:
    """Plain HTML, since Rich's bar needs ipywidgets in a notebook."""
    output = importlib.import_module("IPython.display").DisplayHandle()
    due, started = time.monotonic() + QUIET_SECONDS, False

    def report(done: float) -> None:
        nonlocal due, started
        if time.monotonic() >= due:
            bar = {"text/html": f'{label} <progress value="{done:.3f}"></progress> {done:.0%}'}
            (output.update if started else output.display)(bar, raw=True)
            due, started = time.monotonic() + QUIET_SECONDS / 10, True

    try:
        yield Inline(report)
    finally:
        if started:
            output.update({"text/html": ""}, raw=True)
