"""The dashboard as a user meets it: by the names of its buttons, fields and cards."""

from urllib.parse import urlencode

from playwright.sync_api import Locator, Page, expect

from tests.harness import ADMIN, Endpoint


class Dashboard:
    def __init__(self, page: Page, endpoint: Endpoint) -> None:
        self.page, self.endpoint = page, endpoint
        self.dialog = page.get_by_role("dialog")
        self.alert = page.get_by_role("alert")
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

    def card(self, title: str) -> Locator:
        return self.page.get_by_role("region", name=title, exact=True)

    def rows(self, card: str) -> Locator:
        return self.card(card).locator("tbody tr")

    def column(self, card: str, number: int) -> Locator:
        return self.rows(card).locator(f"> :nth-child({number})")

    def _reachable(self) -> Locator | Page:
        return self.dialog if self.dialog.count() else self.page
