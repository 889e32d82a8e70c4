"""The manual's commands and Python run, its scenarios load, and its links lead somewhere."""

import re
import runpy
import tomllib
from pathlib import Path

import matplotlib
import pytest
from manual import follow
from matplotlib import pyplot

import metapop

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def parts_of(output):
    """Its words and its numbers, without timings and estimates of the step error."""
    output = re.sub(r"step error .*|[\d.]+ s$", "", output, flags=re.M)
    return NUMBER.sub("", output).split(), [float(number) for number in NUMBER.findall(output)]


@pytest.mark.may_warn("the mesh is too coarse", "nothing uses it")
@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python|sh")], ids=lambda page: page.name)
def test_the_page_can_be_followed(page, tmp_path, monkeypatch, as_shipped):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    for shown, printed in follow(page, {}):
        (words, numbers), (real_words, real_numbers) = parts_of(shown), parts_of(printed)
        assert words == real_words, printed
        # Another processor may draw other paths.
        assert numbers == pytest.approx(real_numbers, rel=0.02, abs=0.01), printed
    pyplot.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda page: page.name)
def test_scenarios_run(page):
    for text in blocks(page, "toml"):
        document = tomllib.loads(text)
        few = {} if "network" in document else {"run.agents": 100}
        assert not metapop.simulate(document, overrides=few).warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


def test_each_image_is_shown_and_can_be_drawn_again():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    images = {path.stem for path in ROOT.glob("docs/images/*.png")}
    assert images == set(re.findall(r"images/([\w-]+)\.png", manual))
    drawn = runpy.run_path(str(ROOT / "docs/images/draw.py"))["IMAGES"]
    screenshots = {name for name in images if name.startswith("page")}
    assert images - screenshots == {name for of_page in drawn.values() for name in of_page}


def test_the_tour_names_files_and_functions_that_exist():
    text = (ROOT / "docs/code.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w.]+/[\w/]+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", text)
    assert len(named) > 40
    for name, functions in named:
        path = ROOT / name if (ROOT / name).exists() else ROOT / "metapop" / name
        source = path.read_text(encoding="utf-8")
        assert all(f"def {function}(" in source for function in re.findall(r"\w+", functions)), name
