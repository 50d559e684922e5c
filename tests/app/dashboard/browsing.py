"""A person with a real browser."""

import os
import re
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

WIDE, PHONE, HEIGHT = 1366, 390, 768
_AXE = Axe()


class Tab:
    def __init__(self, page, server):
        self.page, self.server, self.faults = page, server, []
        self._own = (f"{server.url}/", "data:", "blob:", "file:")
        page.on("console", self._on_console)
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("dialog", lambda dialog: (self.faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.on("request", self._on_request)

    def _on_console(self, message):
        if message.type in ("error", "warning"):
            self.faults.append(message.text)

    def _on_request(self, request):
        if not request.url.startswith(self._own):
            self.faults.append(f"request to {request.url}")

    def sign_in(self, address="/"):
        self.page.goto(address)
        self.page.get_by_label("API key").fill(self.server.admin_key)
        self.press("Sign in")

    def press(self, name):
        """A button that leads to a page."""
        with self.page.expect_navigation():
            self.page.get_by_role("button", name=name, exact=True).click()

    def refuse(self, name, status=422):
        """Press a button whose form is refused. Chromium logs the status as an error, which is then due."""
        with self.page.expect_console_message(
            lambda message: f"status of {status}" in message.text
        ) as logged:
            self.press(name)
        self.faults.remove(logged.value.text)

    def follow(self, name):
        with self.page.expect_navigation():
            self.page.get_by_role("link", name=name, exact=True).click()

    def field(self, label):
        return self.page.get_by_label(label, exact=True).locator("visible=true")

    def confirm(self):
        self.page.get_by_role("checkbox", name="I understand").check()

    def sees(self, heading):
        expect(self.page.get_by_role("heading", name=heading).first).to_be_visible()

    def first_screen(self):
        """The text of the page's main part that shows with no scrolling."""
        return self.page.evaluate(
            """() => {
                scrollTo(0, 0);
                const walk = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
                const [range, seen] = [document.createRange(), []];
                while (walk.nextNode()) {
                    range.selectNode(walk.currentNode);
                    const box = range.getBoundingClientRect();
                    if (box.height && box.bottom <= innerHeight) seen.push(walk.currentNode.data);
                }
                return seen.join(" ").replace(/\\s+/g, " ");
            }"""
        )

    def tab_to(self, name):
        """Press Tab until the control with this text or label has the focus."""
        for _ in range(60):
            self.page.keyboard.press("Tab")
            text = self.page.evaluate(
                "() => (document.activeElement.labels?.[0] ?? document.activeElement).textContent"
            )
            if text.strip().startswith(name):
                return
        raise AssertionError(f"Tab never reaches {name}")

    def audit(self, name):
        """No serious fault for axe, and no sideways scrolling of the page, wide or on a phone."""
        expect(self.page.locator("[data-figure]:not([data-ready])")).to_have_count(0)
        found = _AXE.run(self.page).response["violations"]
        serious = [(v["id"], v["nodes"][0]["html"]) for v in found if v["impact"] in ("serious", "critical")]
        assert serious == [], name
        for width in (PHONE, WIDE):
            self.page.set_viewport_size({"width": width, "height": HEIGHT})
            # Plots take a moment to follow.
            self.page.wait_for_function(
                "() => document.documentElement.scrollWidth <= innerWidth", timeout=20_000
            )
            if folder := os.environ.get("MIXWELL_TEST_SCREENSHOTS"):
                self.page.wait_for_timeout(300)
                self.page.screenshot(
                    path=Path(folder, re.sub(r"\W+", "-", name) + f"-{width}.png"), full_page=True
                )
