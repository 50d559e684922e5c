"""`mixwell.connect`: results from a running server, and designs to it."""

import time
from typing import Any
from urllib.parse import quote

import httpx

from mixwell import errors
from mixwell.api.public.calls import plain, python_errors
from mixwell.api.public.design import DesignReport, built_design
from mixwell.api.public.effects import ANALYSIS, AnalysisReport
from mixwell.api.public.history import HistoryReport
from mixwell.data.files.names import listed, quote_value
from mixwell.method.notice import Notice

_REPLY_SECONDS = 30.0
_WAIT_SECONDS = 20.0  # for a job, in one request
_ERRORS: dict[int, type[errors.MixwellError]] = {
    401: errors.Unauthenticated,
    403: errors.Forbidden,
    404: errors.NotFound,
    409: errors.Conflict,
    413: errors.TooLarge,
    422: errors.Invalid,
    429: errors.Overloaded,
}


def connect(url: str, key: str) -> "Connection":
    """Name a Mixwell server, to read its results or deploy designs to it. Nothing is sent yet.

    Args:
        url: The server's address, such as "http://127.0.0.1:8000".
        key: An API key. Reading needs the role `read`, and `deploy` the role `analyst`.

    Returns:
        A connection. It holds no socket open, so it needs no closing.

    Example:
        >>> import os, mixwell
        >>> server = mixwell.connect(os.environ["MIXWELL_URL"], os.environ["MIXWELL_KEY"])
        >>> server.deploy("long-buffer", mixwell.design(["control", "long"], rho_t=0.6))["status"]
        'draft'
    """
    return Connection(url, key)


class Connection:
    """A server, and the key to call it with."""

    def __init__(self, url: str, key: str) -> None:
        try:
            address = httpx.URL(url)
        except (httpx.InvalidURL, TypeError):
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host or address.userinfo:
            raise errors.Invalid("url must be a plain address, such as 'http://127.0.0.1:8000'.", "url")
        if not (isinstance(key, str) and key.strip() and key.isascii() and key.strip().isprintable()):
            raise errors.Invalid("key must be the text of an API key.", "key")
        self.url, self._key = url.rstrip("/"), key.strip()

    def __repr__(self) -> str:
        return f"<mixwell.Connection to {self.url}>"

    def results(self, key: str, *, segment: str | None = None, timeout: float = 120) -> AnalysisReport:
        """An experiment's latest analysis. If the server is refreshing it, this waits for that refresh.

        Args:
            key: The experiment's or the study's key.
            segment: Also give effects for each value of this segment.
            timeout: The most seconds to wait. An earlier analysis is then returned, if there is one.

        Returns:
            The same kind of report as `analyze`, judged by its always-valid intervals. Its notices begin
            with any alerts, and with `stale` if more has been logged since.

        Raises:
            NotFound: There is no such experiment.
            Conflict: It has no analysis, as when nothing has been logged.
            Unavailable: The server cannot be reached, or its first analysis takes longer than `timeout`.
        """
        with python_errors(), self._client() as client:
            deadline = time.monotonic() + timeout
            reply = self._read(client, key, "results", segment)
            # A busy experiment is always being refreshed, so wait for one refresh only.
            while reply["job_id"] and (left := deadline - time.monotonic()) > 0:
                wait = {"wait": min(left, _WAIT_SECONDS)}
                job = self._call(client, "GET", f"jobs/{reply['job_id']}", params=wait)
                if job["state"] not in ("queued", "running"):
                    reply = self._read(client, key, "results", segment)
                    break
            if reply["analysis"] is None:
                kind = errors.Unavailable if reply["stale"] else errors.Conflict
                raise kind(f"{quote_value(key)} has no results. {reply['unavailable']}")
        return AnalysisReport(
            ANALYSIS.validate_python(reply["analysis"]), [*_alerts(reply), *_staleness(reply)], watched=True
        )

    def history(self, key: str) -> HistoryReport:
        """An experiment's effects at up to 200 times, each as it was computed then.

        Raises:
            NotFound: There is no such experiment.
        """
        with python_errors(), self._client() as client:
            return HistoryReport(self._read(client, key, "results/history"))

    def deploy(self, key: str, design: DesignReport, *, start: bool = False, **fields: Any) -> dict[str, Any]:
        """Store a design on the server, and make an experiment that assigns by it.

        Args:
            key: The new experiment's key, which services will call.
            design: From `mixwell.design`, or a tuning's `design`.
            start: Whether to start it at once. Otherwise it is a draft, and assigns nobody.
            **fields: Any other field of `POST /v1/experiments`, such as `metrics`, `guardrails` or `configs`.

        Returns:
            The experiment, as the server describes it.

        Raises:
            Conflict: The key is taken.
            Invalid: The server refuses a field.
        """
        with python_errors(), self._client() as client:
            built_design(design)
            stored = self._call(client, "POST", "designs", json=design.request)
            body = {**plain(fields), "key": key, "design_id": stored["id"]}
            experiment = self._call(client, "POST", "experiments", json=body)
            return self._call(client, "POST", f"experiments/{key}/start") if start else experiment

    def _client(self) -> httpx.Client:
        headers = {"Authorization": f"Bearer {self._key}"}
        return httpx.Client(base_url=f"{self.url}/v1/", headers=headers, timeout=_REPLY_SECONDS)

    def _read(self, client: httpx.Client, key: str, what: str, segment: str | None = None) -> dict[str, Any]:
        path = f"experiments/{quote(key, safe='')}/{what}"
        try:
            return self._call(client, "GET", path, params={} if segment is None else {"segment": segment})
        except errors.NotFound:
            known = listed(item["key"] for item in self._call(client, "GET", "experiments")["items"])
            cause = f"There is no experiment {quote_value(key)}. The newest are {known or 'none'}."
            raise errors.NotFound(cause, "key") from None

    def _call(self, client: httpx.Client, method: str, path: str, **content: Any) -> dict[str, Any]:
        try:
            response = client.request(method, path, **content)
            body = response.json() if "json" in response.headers.get("content-type", "") else None
        except (httpx.HTTPError, ValueError) as error:
            raise errors.Unavailable(f"{self.url} gave no answer ({error}). Check url.", "url") from None
        if isinstance(body, dict) and response.is_success:
            return body
        if isinstance(body, dict) and isinstance(body.get("detail"), str):
            raise _ERRORS.get(response.status_code, errors.Unavailable)(body["detail"], body.get("field"))
        cause = f"{self.url} answered with status {response.status_code}, and not as Mixwell does. Check url."
        raise errors.Unavailable(cause, "url")


def _alerts(reply: dict[str, Any]) -> list[Notice]:
    return [Notice("alert", f"Alert: {alert['message']}") for alert in reply.get("alerts", ())]


def _staleness(reply: dict[str, Any]) -> list[Notice]:
    if not reply["stale"]:
        return []
    message = f"More has been logged since this was computed, {reply['age_seconds']:,.0f} seconds ago."
    return [Notice("stale", " ".join(filter(None, (message, reply["unavailable"]))))]
