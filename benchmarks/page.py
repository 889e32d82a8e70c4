"""Frames a second of the page with 100,000 subpopulations, beside two stock matplotlib panels.

    python benchmarks/page.py [--rounds 5]

A frame counts when Chromium has loaded a new image of the density. Both draw every recorded time,
the stock page with a rest of 1 ms between them, and ours at its normal speed, with 10 ms.
"""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from machine import describe_machine
from playwright.sync_api import sync_playwright
from timing import print_table

SECONDS = 8
PAGES = {
    "Two stock matplotlib panels": ["stock_page.py"],
    "`metapop viz`, four plots": [
        "-m",
        "metapop",
        "viz",
        "drift_mutation",
        "--seed=1",
        "--port",
        "0",
        "--no-browser",
    ],
}
# On the stock page, and on ours.
DENSITY = "img.widget-image, .plot-density img"
COUNT_FRAMES = """selector => {
  window.frames_at = [];
  const density = () => document.querySelector(selector);
  const note = event => event.target === density() && frames_at.push(Date.now());
  document.addEventListener("load", note, true);
}"""


def frame_rate(browser, address):
    with browser.new_context(viewport={"width": 1440, "height": 800}) as context:
        tab = context.new_page()
        tab.goto(address)
        tab.wait_for_selector(DENSITY, timeout=120_000)
        tab.wait_for_timeout(2000)
        tab.evaluate(COUNT_FRAMES, DENSITY)
        tab.get_by_role("button", name="▶").click()
        tab.wait_for_timeout(1000 * SECONDS)
        times = tab.evaluate("frames_at")
    # A page that starts late is timed from its first frame; one that stalls, over the whole wait.
    return 1000 * (len(times) - 1) / (times[-1] - times[0]) if len(times) > 2 else len(times) / SECONDS


def measure(browser, arguments):
    """On a server of its own, so that nothing of an earlier round still runs."""
    with ExitStack() as stack:
        command = [sys.executable, *arguments]
        server = stack.enter_context(
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parent)
        )
        stack.callback(server.kill)
        return frame_rate(browser, re.search(r"http://[0-9.]+:\d+", server.stdout.readline()).group())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    rounds, rates = parser.parse_args().rounds, {name: [] for name in PAGES}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic"]
        )
        for _ in range(rounds):
            for name, arguments in PAGES.items():
                rates[name].append(measure(browser, arguments))
    stock = statistics.median(next(iter(rates.values())))
    print(f"{describe_machine()}; {rounds} rounds of {SECONDS} s\n")
    rows = []
    for name, found in rates.items():
        median = statistics.median(found)
        rows.append([name, f"{median:.1f}", f"{min(found):.1f} to {max(found):.1f}", f"{median / stock:.1f}"])
    print_table(["", "Frames a second: median", "Range", "Against stock"], rows)


if __name__ == "__main__":
    main()
