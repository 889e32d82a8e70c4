"""The manual's commands and Python run, its scenarios load, and its links lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import metapop
from metapop.cli.entry import run_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python|sh")], ids=lambda page: page.name)
def test_the_page_can_be_followed(page, tmp_path, monkeypatch):
    """In order: a scenario that starts with its file's name is saved, and commands and Python are run."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", text)):
            Path(name.group(1)).write_text(text, encoding="utf-8")
        elif language == "sh":
            for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
                # The page runs until it is stopped, so only its scenario is checked here.
                if program == "metapop":
                    assert run_command(["check" if word == "viz" else word for word in arguments]) == 0, (
                        arguments
                    )
    pyplot.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda page: page.name)
def test_scenarios_run(page):
    for text in blocks(page, "toml"):
        assert not metapop.simulate(tomllib.loads(text), overrides={"run.agents": 100}).warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_tour_names_files_and_functions_that_exist():
    text = (ROOT / "docs/code.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w.]+/[\w/]+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", text)
    assert len(named) > 40
    for name, functions in named:
        path = ROOT / name if (ROOT / name).exists() else ROOT / "metapop" / name
        source = path.read_text(encoding="utf-8")
        assert all(f"def {function}(" in source for function in re.findall(r"\w+", functions)), name
