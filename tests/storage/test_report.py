import base64
from html.parser import HTMLParser

import pytest
from support import simulate

from metapop.results.summary import with_error


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.links = "", set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.long
def test_the_report_holds_the_model_the_numbers_the_warnings_and_the_figures(small_result, tmp_path):
    folder, last = small_result.save(tmp_path / "run"), small_result.summary.iloc[-1]
    report = Parsed((folder / "report.html").read_text(encoding="utf-8"))
    for text in (
        "dy = (1 - 3*hawk/2) dt + sigma dW",
        with_error(last["y_mean"], last["y_se"]),
        *small_result.warnings,
    ):
        assert text in report.text
    embedded = {
        base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True) for link in report.links
    }
    assert embedded == {path.read_bytes() for path in folder.glob("figures/*")} != set()


@pytest.mark.may_warn("were scaled")
def test_a_users_text_stays_text(tmp_path):
    description, name = "</title><script>alert(1)</script> & $x$", 'a"><iframe src=x>'
    result = simulate(description=description, game__strategies=[name, "b"], initial__x=[0.5, 0.499])
    folder = result.save(tmp_path / "run", figures=False)
    report, card = Parsed((folder / "report.html").read_text(encoding="utf-8")), Parsed(result._repr_html_())
    assert description in report.text
    for page in (report, card):
        assert name in page.text
        assert "scaled to sum to 1" in page.text
        assert page.tags.isdisjoint({"script", "iframe"})
