"""The atlas in a real browser."""

from census.conftest import MARKUP


def test_the_atlas_draws_sorts_and_links(page, taken):
    def names():
        return page.locator("#clusters tbody th").all_inner_texts()

    troubles, requests = [], []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (taken.out / "report.html").as_uri())
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
    assert MARKUP in names() and len(names()) == 7
    assert [each for each in requests if not each.startswith("data:")] == [address]

    # The masses have five and six digits, so as texts they would sort the other way.
    page.get_by_role("button", name="mass (M☉)").click()
    assert names()[:2] == ["Pal 5", "NGC 4590"]
    page.get_by_role("button", name="mass (M☉)").click()
    assert names()[:2] == ["NGC 4590", "Pal 5"]
    page.get_by_role("button", name="cluster").click()
    assert [name for name in names() if name.startswith("NGC")] == ["NGC 288", "NGC 4590", "NGC 4950"]

    assert page.locator("#clusters a").count() == 2
    page.get_by_role("link", name="Pal 5").click()
    assert "stream of Pal 5" in page.locator("h1").inner_text()
    page.get_by_role("link", name="The census's atlas").click()
    assert len(names()) == 7 and troubles == []
