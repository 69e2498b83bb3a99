"""The dashboard as a user meets it: by the names of its buttons, fields and cards."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from urllib.parse import urlencode

from playwright.sync_api import Locator, Page, expect

from tests.harness import ADMIN, Endpoint, eventually


class Dashboard:
    def __init__(self, page: Page, endpoint: Endpoint) -> None:
        self.page, self.endpoint = page, endpoint
        self.dialog = page.get_by_role("dialog")
        self.alert = page.get_by_role("alert")
        self.status = page.get_by_role("status")
        self.title = page.get_by_role("heading", level=1)

    def open(self, place: str, login: tuple[str, str] = ADMIN, **params: str) -> None:
        """As if by a link from elsewhere, with a session that began earlier."""
        credentials = {"name": login[0], "password": login[1]}
        assert self.page.request.post(f"{self.endpoint.url}/_session", data=credentials).ok
        self.page.goto(f"{self.endpoint.url}/_utils/#/{place}?{urlencode(params)}")
        expect(self.title).to_be_visible()

    def button(self, name: str) -> Locator:
        return self._reachable().get_by_role("button", name=name, exact=True)

    def field(self, label: str) -> Locator:
        return (
            self._reachable()
            .get_by_label(label, exact=True)
            .and_(self.page.locator("input, textarea, select"))
        )

    def follow(self, name: str) -> None:
        self.page.get_by_role("link", name=name, exact=True).first.click()

    def ask(self, name: str) -> None:
        """Press a button that opens a dialog."""
        self.button(name).click()
        expect(self.dialog).to_be_visible()

    def confirm(self, name: str) -> None:
        self.button(name).click()
        expect(self.dialog).to_be_hidden()

    def visit_and_return(self, doc_id: str) -> None:
        self.follow(doc_id)
        expect(self.title).to_have_text(doc_id)
        self.page.go_back()

    def decline(self, action: Callable[[], object]) -> str:
        """Say no to the browser's own question, which is returned."""
        with self.page.expect_event("dialog") as question:
            self.page.once("dialog", lambda dialog: dialog.dismiss())
            action()
        return question.value.message

    @contextmanager
    def delay(self, method: str, fragment: str) -> Iterator[None]:
        """The first such request stays on its way until the block ends."""
        held = []

        def hold(route):
            if route.request.method == method and not held:
                held.append(route)
            else:
                route.continue_()

        self.page.route(re.compile(re.escape(fragment)), hold)
        yield
        eventually(lambda: self.page.evaluate("true") and held)
        held[0].continue_()
        self.page.unroute_all()

    @contextmanager
    def outage(self, first_segment: str) -> Iterator[None]:
        self.page.route(
            re.compile(re.escape(f"{self.endpoint.url}/{first_segment}")), lambda route: route.abort()
        )
        yield
        self.page.unroute_all()

    def card(self, title: str) -> Locator:
        return self.page.get_by_role("region", name=title, exact=True)

    def rows(self, card: str) -> Locator:
        return self.card(card).locator("tbody tr")

    def column(self, card: str, number: int) -> Locator:
        return self.rows(card).locator(f"> :nth-child({number})")

    def _reachable(self) -> Locator | Page:
        return self.dialog if self.dialog.count() else self.page
