"""A person with no script, over plain HTTP."""

import csv
import html
import io
import re

import httpx

from tests.support.api import eventually


class Visitor(httpx.Client):
    def __init__(self, server, key=None):
        super().__init__(base_url=server.url, headers={"Accept": "text/html"}, timeout=180, trust_env=False)
        self.csrf, self._key = "", key

    def __enter__(self):
        super().__enter__()
        if self._key is not None:
            assert self.sign_in(self._key).status_code == 303
            self.page("/designs")
        return self

    def page(self, address, status=200):
        response = self.get(address)
        assert response.status_code == status, response.text
        assert response.headers["content-type"].startswith("text/html")
        if found := re.search(r'name="csrf" value="(\w+)"', response.text):
            self.csrf = found[1]
        return response.text

    def sign_in(self, key, address="/sign-in"):
        self.page("/sign-in")
        return self.submit(address, "sign-in", {"key": key})

    def submit(self, address, action, fields=None):
        return self.post(address, data={"csrf": self.csrf, "action": action, **(fields or {})})

    def done(self, address, action, fields=None):
        """Send a form that must be accepted. Returns where it leads."""
        response = self.submit(address, action, fields)
        assert response.status_code == 303, alerts(response.text)
        return response.headers["location"]

    def drop(self, content, name="pilot.csv"):
        return self.post("/new/dataset", data={"csrf": self.csrf}, files={"file": (name, content)})

    def table(self, address, name):
        response = self.get(httpx.URL(address).copy_add_param("csv", name))
        assert response.status_code == 200, response.text
        assert response.headers["content-disposition"].startswith("attachment")
        return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))

    def wait_for(self, address, words):
        return eventually(lambda: words in (text := self.page(address)) and text)


def alerts(page):
    return [html.unescape(text) for text in re.findall(r'role="alert"[^>]*>([^<]*)<', page)]


def refused_beside(response, field, *words):
    """Checks for one sentence with these words, tied to that field. Returns the page."""
    assert 400 <= response.status_code < 500, response.text
    (sentence,) = alerts(response.text)
    assert all(word in sentence for word in words), sentence
    assert re.search(rf'id="[\w-]+-{re.escape(field)}-help">\s*<p class="error"', response.text), sentence
    return response.text
