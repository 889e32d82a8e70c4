import base64
import http.client
import io
import os
import re
import signal
import subprocess
import sys
import tomllib
import urllib.error
import urllib.request
import zipfile
from contextlib import closing
from pathlib import Path
from time import monotonic
from urllib.parse import urlparse

import numpy as np
import pandas as pd
import psutil
import pytest
import tomli_w
from PIL import Image
from scipy.special import expit

import metapop

pytestmark = pytest.mark.long
expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture(scope="module")
def server(serving):
    with serving("drift_mutation", "--agents", "5000", "--set", "record.frames=30") as process:
        yield process


@pytest.fixture(scope="module")
def plain_server(serving, tmp_path_factory):
    document = {
        "game": {"strategies": ["rock", "paper", "scissors"], "payoff": [[0, -1, 2], [2, 0, -1], [-1, 2, 0]]},
        "initial": {"x": [0.8, 0.1, 0.1]},
        "run": {"duration": 10},
        "record": {"every": 0.5},
    }
    file = tmp_path_factory.mktemp("plain") / "cycle.toml"
    file.write_text(tomli_w.dumps(document))
    with serving(str(file)) as process:
        yield process


def press(tab, name):
    tab.get_by_role("button", name=name).click()


def box(tab, key, number=0):
    return tab.locator(f'[data-key="{key}"] [data-box="{number}"]')


def enter(tab, key, text, number=0):
    box(tab, key, number).fill(text)
    box(tab, key, number).press("Enter")


def choose(tab, option):
    tab.get_by_role("combobox", name="Scenario").select_option(option)


def settle(tab, key):
    """Until a model with the first edit of this key has replaced the old one."""
    expect(box(tab, key)).to_have_attribute("data-edited", "true")
    expect(tab.locator(".busy")).to_have_count(0)


def enlarge(tab, name):
    tab.locator(f".small.plot-{name}").click()
    expect(tab.locator(f".main.plot-{name} img")).to_be_visible()


def on_screen(tab, selector):
    area = tab.locator(selector).bounding_box()
    return np.array(Image.open(io.BytesIO(tab.screenshot(clip=area))).convert("RGB"))


def is_drawn_to_size(tab):
    fits = "image => Math.abs(image.naturalWidth - image.clientWidth) < 2"
    return tab.locator(".board img").evaluate_all(f"images => images.length && images.every({fits})")


def at_time(tab, time):
    expect(tab.locator(".status")).to_contain_text(f"t = {time} of")


def colours(tab, name):
    """How many pixels of a plot, as the screen shows it, are not grey, if it were 300 high."""
    pixels = on_screen(tab, f".plot-{name} img")
    return round((np.ptp(pixels, axis=2) > 60).sum() * (300 / len(pixels)) ** 2)


def eventually(tab, condition, pause=100):
    deadline = monotonic() + 60
    while monotonic() < deadline:
        if condition():
            return
        tab.wait_for_timeout(pause)
    pytest.fail("the page did not get there")


def steady_colours(tab, name):
    """Once the page has faded in."""
    seen = [0]
    eventually(tab, lambda: seen.append(colours(tab, name)) or seen[-1] == seen[-2] > 0)
    return seen[-1]


def download(tab, name):
    with tab.expect_download() as arrival:
        tab.locator(".header").get_by_role("button", name=name).click()
    return arrival.value


def test_step_play_pause_and_reset_twice(server, open_tab):
    tab, plots = open_tab(server), ("density", "frequencies", "observables")
    at_time(tab, 0)
    start = {name: steady_colours(tab, name) for name in plots}
    assert min(start.values()) > 20
    for _ in range(2):
        press(tab, "Step")
        at_time(tab, 1)
        press(tab, "▶")
        expect(tab.locator(".status")).to_contain_text(re.compile(r"t = (1[0-9]|2[0-9]|30) of"))
        eventually(tab, lambda: all(colours(tab, name) > start[name] + 100 for name in plots))
        press(tab, "Reset")
        at_time(tab, 0)
        eventually(tab, lambda: all(abs(colours(tab, name) - start[name]) < 20 for name in plots))

    choose(tab, "drift")
    expect(tab.locator(".header h1")).to_have_text("Hawks and doves with drift and diffusion")
    expect(tab.locator(".sliding")).to_have_count(2)
    press(tab, "▶")
    expect(tab.locator(".status")).not_to_contain_text("t = 0 of")
    press(tab, "❚❚")
    expect(tab.get_by_role("button", name="Step")).to_be_enabled()
    seen = [""]
    eventually(tab, lambda: seen.append(tab.inner_text(".status")) or seen[-1] == seen[-2], pause=1500)
    assert "t = 30 of" not in seen[-1]


def test_one_plot_is_large_and_all_fits_on_laptops_and_projectors(server, open_tab):
    tab = open_tab(server)
    for width, height in ((1366, 768), (1024, 768), (1280, 720), (1920, 1080)):
        tab.set_viewport_size({"width": width, "height": height})
        eventually(tab, lambda: is_drawn_to_size(tab))
        main, small = (tab.locator(f".{kind} img").first.bounding_box() for kind in ("main", "small"))
        assert main["width"] * main["height"] > 0.36 * width * height
        assert main["width"] * main["height"] > 5 * small["width"] * small["height"]
        assert tab.locator(".settings").bounding_box()["width"] < 0.26 * width
        size = tab.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]")
        assert size == [width, height]
    press(tab, "Hide the settings")
    eventually(tab, lambda: tab.locator(".main img").bounding_box()["width"] > main["width"] + 200)


def test_the_dark_theme_leaves_nothing_white_and_is_remembered(server, open_tab):
    def white(tab):
        return (on_screen(tab, ".page").min(axis=2) > 235).mean()

    tab = open_tab(server)
    eventually(tab, lambda: white(tab) > 0.7)
    press(tab, "Dark theme")
    eventually(tab, lambda: white(tab) < 0.005)
    again = open_tab(server)
    eventually(again, lambda: white(again) < 0.005 and colours(again, "density") > 20)


def test_every_control_is_explained(server, open_tab):
    tab = open_tab(server)
    enlarge(tab, "portrait")
    controls = tab.locator(":is(button, input, select, textarea, [role=slider]):visible")
    explained = (
        "control => control.closest('[title]') || control.closest('[data-key]')?.querySelector('.hint')"
    )
    assert controls.count() > 25
    assert (
        controls.evaluate_all(f"all => all.filter(one => !({explained})(one)).map(one => one.outerHTML)")
        == []
    )
    press(tab, "Help")
    expect(tab.get_by_role("dialog")).to_contain_text("Plays and pauses")


def test_the_portrait_of_a_game_in_space_is_at_the_chosen_position(server, open_tab):
    tab = open_tab(server)
    press(tab, "Step")
    at_time(tab, 1)
    enlarge(tab, "portrait")
    expect(tab.locator(".held output")).to_have_text("0")
    before = tab.locator(".main img").get_attribute("src")
    tab.locator(".held input").fill("-3")
    expect(tab.locator(".main img")).not_to_have_attribute("src", before)
    expect(tab.locator(".held output")).to_have_text("-3")
    at_time(tab, 1)
    # On the line of two strategies, the first one's frequency runs across.
    area = tab.locator(".main img").bounding_box()
    tab.locator(".main img").click(position={"x": 0.25 * area["width"], "y": 0.5 * area["height"]})
    at_time(tab, 0)
    hawk = box(tab, "initial.x").input_value()
    assert 0.1 < float(hawk) < 0.35
    expect(tab.locator(".status")).to_contain_text(f"hawk {hawk}")


def test_a_plain_game_is_clicked_edited_played_and_put_back(plain_server, open_tab, tmp_path):
    tab = open_tab(plain_server)
    expect(tab.locator(".main h2")).to_have_text("Phase portrait")
    assert not re.search(r"±|seed|subpopulation|outside|Position", tab.inner_text(".page"))
    assert steady_colours(tab, "portrait") > 1000

    # The corner of the first strategy is on top.
    area = tab.locator(".main img").bounding_box()
    tab.locator(".main img").click(position={"x": 0.5 * area["width"], "y": 0.75 * area["height"]})
    expect(box(tab, "initial.x")).not_to_have_value("0.8")
    clicked = [float(box(tab, "initial.x", k).input_value()) for k in range(3)]
    assert clicked == pytest.approx([0.2, 0.4, 0.4], abs=0.12)

    enter(tab, "game.payoff", "2*rok", 1)
    message = 'game.payoff[rock][paper]: unknown name "rok"; did you mean "rock"?'
    expect(tab.get_by_role("alert")).to_contain_text(message)
    expect(box(tab, "game.payoff", 1)).to_have_attribute("aria-invalid", "true")
    enter(tab, "game.payoff", "-3/2", 1)
    enter(tab, "run.duration", "16")
    expect(tab.locator(".status")).to_contain_text("t = 0 of 16")
    expect(tab.get_by_role("alert")).to_have_count(0)
    before = on_screen(tab, ".main img")
    tab.get_by_label("Speed").select_option("fast")
    press(tab, "Step")
    at_time(tab, 2.5)
    press(tab, "▶")
    at_time(tab, 16)
    eventually(tab, lambda: (on_screen(tab, ".main img") != before).any(axis=2).sum() > 500)

    download(tab, "Scenario").save_as(tmp_path / "mine.toml")
    result = metapop.simulate(tmp_path / "mine.toml")
    assert result.scenario.document["initial"]["x"] == clicked
    assert result.scenario.document["game"]["payoff"][0] == [0, "-3/2", 2]
    assert f"rock {result.summary['rock_mean'].iloc[-1]:.3f}" in tab.inner_text(".status")

    press(tab, "Reset")
    at_time(tab, 0)
    # The frequencies are sent only when the last is typed, or they would not sum to 1.
    for number, text in enumerate(("0.5", "0.3")):
        box(tab, "initial.x", number).fill(text)
    enter(tab, "initial.x", "", 2)
    expect(tab.locator(".status")).to_contain_text("scissors 0.200")
    press(tab, "Undo edits")
    expect(tab.locator(".status")).to_contain_text("t = 0 of 10")
    expect(box(tab, "game.payoff", 1)).to_have_value("-1")
    expect(tab.locator("[data-edited]")).to_have_count(0)


def test_roles_are_edited_given_a_rule_and_started_by_a_click_in_the_square(serving, open_tab, tmp_path):
    document = {
        "game": [
            {"name": "buyer", "strategies": ["trust", "check"], "payoff": [[3, -2], [2, 0]]},
            {"name": "seller", "strategies": ["honest", "cheat"], "payoff": [[2, 2], [4, -1]]},
        ],
        "initial": {"x": {"trust": 0.5, "honest": 0.5}},
        "run": {"duration": 30},
        "record": {"every": 3},
    }
    (tmp_path / "market.toml").write_text(tomli_w.dumps(document))
    with serving(str(tmp_path / "market.toml")) as process:
        tab = open_tab(process)
        expect(tab.locator(".settings h2")).to_have_text(["Role: buyer", "Role: seller", "Start", "Run"])

        roles, area = ("buyer", "seller"), tab.locator(".main img").bounding_box()
        tab.locator(".main img").click(position={"x": 0.3 * area["width"], "y": 0.2 * area["height"]})
        expect(box(tab, "initial.x[seller]")).not_to_have_value("0.5")
        clicked = [[float(box(tab, f"initial.x[{r}]", k).input_value()) for k in (0, 1)] for r in roles]
        assert clicked[0][0] < 0.45 and clicked[1][0] > 0.7
        expect(tab.locator(".status")).to_contain_text(f"honest {clicked[1][0]:.3f}")

        tab.get_by_role("button", name="Show the matrix large").last.click()
        expect(tab.locator(".enlarged h2")).to_have_text("Role: seller")
        enter(tab, "game[seller].payoff", "x", 2)
        expect(tab.get_by_role("alert")).to_contain_text("game[seller].payoff[cheat][trust]")
        expect(tab.locator("[aria-invalid]")).to_have_attribute("aria-label", "cheat against trust")
        enter(tab, "game[seller].payoff", "5", 2)
        press(tab, "Close the large matrix")

        for rule in tab.get_by_role("combobox", name="rule").all():
            rule.select_option("logit")
        expect(tab.get_by_label("precision slider")).to_have_count(2)
        tab.get_by_label("precision slider").first.fill("0.4")
        enter(tab, "game[seller].precision", "0.5")
        settle(tab, "game[seller].precision")
        expect(tab.locator(".explanation")).to_contain_text("The logit dynamics")
        press(tab, "▶")
        at_time(tab, 30)
        # The one point at which each role plays its logit response to the other.
        trust = honest = 0.5
        for _ in range(200):
            trust, honest = expit(0.4 * (3 * honest - 2)), expit(0.5 * (3 - 6 * trust))
        expect(tab.locator(".status")).to_contain_text(f"trust {trust:.3f}")
        expect(tab.locator(".status")).to_contain_text(f"honest {honest:.3f}")

        download(tab, "Scenario").save_as(tmp_path / "mine.toml")
    saved = metapop.load_scenario(tmp_path / "mine.toml").document
    assert saved["initial"]["x"] == clicked
    assert saved["game"][1] == document["game"][1] | {
        "payoff": [[2, 2], [5, -1]],
        "dynamics": "logit",
        "precision": 0.5,
    }


def test_reset_during_slow_play_stays_at_the_start(plain_server, open_tab):
    tab = open_tab(plain_server)
    tab.get_by_label("Speed").select_option("slow")
    for _ in range(4):
        press(tab, "▶")
        expect(tab.locator(".status")).not_to_contain_text("t = 0 of")
        press(tab, "Reset")
        tab.wait_for_timeout(400)
        at_time(tab, 0)


def test_the_downloads_give_the_numbers_that_the_page_showed(server, open_tab, tmp_path):
    tab = open_tab(server)
    tab.get_by_role("slider", name="sigma").click()  # the middle of 0 to 0.5
    expect(box(tab, "parameters.sigma")).to_have_value("0.25")
    settle(tab, "parameters.sigma")
    enter(tab, "run.seed", "12")
    settle(tab, "run.seed")
    enter(tab, "run.agents", "3e3")
    settle(tab, "run.agents")
    press(tab, "▶")
    at_time(tab, 30)
    download(tab, "Scenario").save_as(tmp_path / "mine.toml")
    shown = download(tab, "Summary").path().read_text()

    command = [sys.executable, "-m", "metapop", "mine.toml", "--no-figures"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert (tmp_path / "outputs/mine/summary.csv").read_text() == shown
    assert re.search(r"hawk ([0-9.]+ ± [0-9.]+)", tab.inner_text(".status")).group(1) in printed
    scenario = metapop.load_scenario(tmp_path / "mine.toml")
    assert (scenario.parameters["sigma"].node.value, scenario.run.seed, scenario.run.agents) == (
        0.25,
        12,
        3000,
    )
    assert len(pd.read_csv(io.StringIO(shown))) == 31

    # At the end nearly all have left the window, and the view has followed them. The run stays.
    wide = tab.locator(".main img").get_attribute("src")
    expect(tab.locator(".explanation")).to_contain_text("Dashed: space.range")
    press(tab, "Narrow")
    expect(tab.get_by_role("checkbox", name="Follow")).not_to_be_checked()
    expect(tab.locator(".main img")).not_to_have_attribute("src", wide)
    at_time(tab, 30)
    # After the end, an edit plays at once, and another scenario waits to be stepped.
    enter(tab, "run.duration", "3")
    expect(tab.locator(".status")).to_contain_text("t = 3 of 3")
    choose(tab, "plain")
    expect(tab.locator(".status")).to_contain_text("t = 0 of 30")
    press(tab, "Step")
    expect(tab.locator(".status")).not_to_contain_text("t = 0 of")


def test_a_download_is_of_what_the_page_shows(plain_server, open_tab):
    def duration_in(file):
        return tomllib.loads(file.path().read_text())["run"]["duration"]

    tab = open_tab(plain_server)
    press(tab, "Step")
    at_time(tab, 0.5)
    box(tab, "run.duration").fill("7")
    assert pd.read_csv(download(tab, "Summary").path())["time"].tolist() == [0, 0.5]
    at_time(tab, 0.5)
    assert [duration_in(download(tab, "Scenario")) for _ in range(2)] == [7, 7]

    enter(tab, "run.duration", "-1")
    choose(tab, "two_hills")
    file = download(tab, "Scenario")
    assert file.suggested_filename == "two_hills.zip"
    assert zipfile.ZipFile(file.path()).testzip() is None
    expect(tab.locator(".header h1")).not_to_have_text("cycle")
    choose(tab, "cycle (your file)")
    expect(tab.locator(".status")).to_contain_text("t = 0 of 7")
    tab.locator(".header").get_by_role("button", name="Scenario").click()
    expect(tab.get_by_role("dialog")).to_contain_text(re.compile(r"Nothing was downloaded.*run\.duration"))
    tab.keyboard.press("Escape")
    box(tab, "run.duration").fill("5")
    file = download(tab, "Scenario")
    assert (file.suggested_filename, duration_in(file)) == ("cycle.toml", 5)


def test_two_tabs_do_not_disturb_each_other(server, open_tab):
    first, second = open_tab(server), open_tab(server)
    enter(second, "parameters.G", "3")
    settle(second, "parameters.G")
    press(second, "Step")
    at_time(second, 1)
    press(first, "▶")
    at_time(first, 30)
    at_time(second, 1)
    expect(box(first, "parameters.G")).to_have_value("1")
    press(second, "▶")
    at_time(second, 30)
    assert first.inner_text(".status") != second.inner_text(".status")
    press(first, "Reset")
    at_time(first, 0)
    at_time(second, 30)


def test_an_invalid_setting_shows_its_message_and_can_be_undone(server, open_tab):
    tab = open_tab(server)
    enter(tab, "parameters.gamma", "1.5")
    expect(tab.get_by_role("alert")).to_contain_text("mutation.fraction: is 1.5; give a share from 0 to 1")
    press(tab, "Reset")
    enter(tab, "parameters.gamma", "0.5")
    expect(tab.get_by_role("alert")).to_have_count(0)
    press(tab, "Step")
    at_time(tab, 1)


def test_resets_do_not_grow_memory(server, open_tab):
    tab = open_tab(server)
    enter(tab, "run.agents", "200000")
    settle(tab, "run.agents")

    def memory_after(resets):
        for _ in range(resets):
            press(tab, "Step")
            at_time(tab, 1)
            press(tab, "Reset")
            at_time(tab, 0)
        return psutil.Process(server.pid).memory_info().rss

    settled = memory_after(4)
    # One model holds over 20 MB, so keeping them all would take over 240.
    assert memory_after(12) - settled < 80e6


def test_a_users_file_with_more_dimensions_odd_names_and_a_fault(serving, open_tab, tmp_path):
    markup = "<img src=x onerror=\"document.title='run'\">"
    document = {
        "description": markup,
        "game": {"strategies": ["a <b>$1$", "b", "c"], "fitness": ["u", "v", "sqrt(0.6 - t)"]},
        "space": {"axes": ["u", "v"], "range": [-2, 2]},
        "motion": {"diffusion": 1},
        "initial": {"x": [0.2, 0.3, 0.5]},
        "run": {"duration": 1, "agents": 2000, "steps": 64},
        "record": {"frames": 4},
    }
    (tmp_path / "mine.toml").write_text(tomli_w.dumps(document))
    with serving(str(tmp_path / "mine.toml")) as server:
        tab = open_tab(server)
        expect(tab.locator(".header h1")).to_have_text(markup)
        expect(tab.locator(".status")).to_contain_text("a <b>$1$ 0.2")
        expect(box(tab, "run.seed")).to_have_value(re.compile(r"^\d+$"))
        expect(tab.locator(".page b", has_text="$1$")).to_have_count(0)
        maps = ("density", "simplex", "occupancy", "mean-frequency")
        start = {name: steady_colours(tab, name) for name in maps}
        press(tab, "▶")
        expect(tab.get_by_role("alert")).to_contain_text('game.fitness[c]: "sqrt(0.6 - t)" is not a number')
        at_time(tab, 0.5)
        eventually(tab, lambda: all(colours(tab, name) > start[name] + 100 for name in maps))
        choose(tab, "mutation")
        expect(tab.locator(".board img")).to_have_count(5)
        choose(tab, "mine (your file)")
        expect(tab.locator(".board img")).to_have_count(7)


def test_the_server_answers_only_to_its_own_name(server):
    assert {c.laddr.ip for c in psutil.Process(server.pid).net_connections() if c.status == "LISTEN"} == {
        "127.0.0.1"
    }
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="400"):
        direct.open(urllib.request.Request(server.address, headers={"Host": "elsewhere.invalid"}))


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_the_server_while_it_plays(serving, open_tab):
    with serving(
        "drift", "--set", "record.frames=100000", "--set", "record.x_bins=4", "--agents", "100"
    ) as server:
        tab = open_tab(server)
        press(tab, "▶")
        expect(tab.locator(".status")).not_to_contain_text("t = 0 of")
        tab.context.set_offline(True)
        server.send_signal(signal.SIGINT)
        assert server.wait(60) == 130


def test_only_the_page_itself_may_open_its_websocket(server):
    def answer(**headers):
        connection = http.client.HTTPConnection(urlparse(server.address).netloc, timeout=60)
        handshake = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
        handshake["Sec-WebSocket-Key"] = base64.b64encode(bytes(16)).decode()
        connection.request(
            "GET", "/jupyter/api/kernels/any/channels?session_id=any", headers=handshake | headers
        )
        with closing(connection):
            return connection.getresponse().status

    assert answer(Origin=server.address) == 101
    # As through a forwarded port.
    assert answer(Origin="http://localhost:9000", Host="localhost:9000") == 101
    for origin in ("http://elsewhere.invalid", "http://127.0.0.1:1", f"{server.address}.invalid", "null"):
        assert answer(Origin=origin) == 403
    assert answer() == 403


def test_mesas_own_page_takes_the_model(serving, open_tab):
    def picture():
        return tab.locator("img.widget-image").first.get_attribute("src")

    with serving(program=[Path(__file__).with_name("mesa_page.py")]) as server:
        tab = open_tab(server, ready=".status")
        status = tab.locator(".status")
        expect(status).to_have_text("t = 0 of 300 at G = 1, with steps")
        start = picture()
        press(tab, "Step")
        at_time(tab, 5)
        eventually(tab, lambda: picture() != start)
        tab.locator(".v-input__slider", has=tab.get_by_text("G", exact=True)).locator(".v-slider").click()
        tab.wait_for_timeout(500)
        press(tab, "Reset")
        expect(status).to_have_text("t = 0 of 300 at G = 2, with steps")
        press(tab, "▶")
        at_time(tab, 30)
        expect(tab.get_by_role("button", name="Step")).to_be_disabled()
        pixels = np.array(
            Image.open(io.BytesIO(tab.locator("img.widget-image").first.screenshot())).convert("RGB")
        )
        assert (np.ptp(pixels, axis=2) > 60).sum() > 500
        expect(tab.locator(".v-alert")).to_have_count(0)


def test_haystacks_without_turnover_follow_the_replicator_equation(open_tab, server):
    tab = open_tab(server)
    choose(tab, "haystacks")
    expect(tab.locator(".plot-observables")).to_contain_text("replacements")
    for key in ("turnover.extinction", "turnover.colonisation"):
        enter(tab, key, "0")
        settle(tab, key)
    expect(tab.locator(".plot-observables")).to_have_count(0)
    press(tab, "Step")
    # One of 256 frames: 1 / (1 + exp(20 / 256)).
    expect(tab.locator(".status")).to_contain_text("0.480")


def test_a_wave_crosses_a_lattice(serving, open_tab, tmp_path):
    document = {
        "game": {"strategies": ["a", "b"], "fitness": [2, 0]},
        "space": {"axes": ["u", "v"], "range": [0, 12]},
        "network": {"shape": "lattice", "size": [12, 12]},
        "mixing": {"rate": 1},
        "initial": {"x": ["u < 2", "u >= 2"]},
        "run": {"duration": 10},
        "record": {"frames": 5},
    }
    (file := tmp_path / "wave.toml").write_text(tomli_w.dumps(document))

    def share_of_a():
        pixels = on_screen(tab, ".main.plot-patches img").astype(int)
        warmth = pixels[..., 0] - pixels[..., 2]
        return (warmth > 100).sum() / max(1, (abs(warmth) > 100).sum())

    with serving(str(file)) as process:
        tab = open_tab(process)
        eventually(tab, lambda: 0.1 < share_of_a() < 0.25)
        press(tab, "▶")
        at_time(tab, 10)
        eventually(tab, lambda: share_of_a() > 0.95)


def test_a_click_in_the_phase_plane_starts_there_and_a_variable_can_be_edited(serving, open_tab):
    with serving("commons", "--set", "record.frames=4") as process:
        tab = open_tab(process, ".main.plot-plane img")
        eventually(tab, lambda: is_drawn_to_size(tab))
        # The green nullcline stands at cooperate = 1/3, and the blue one lies at resource = 1/2.
        red, green, blue = on_screen(tab, ".main img").astype(int).transpose(2, 0, 1)
        column = ((green > red + 80) & (green > blue + 20)).sum(axis=0).argmax()
        row = (blue > green + 40).sum(axis=1).argmax()
        tab.locator(".main img").click(position={"x": int(column), "y": int(row)})
        settle(tab, "variables.resource.start")
        start = [float(box(tab, key).input_value()) for key in ("initial.x", "variables.resource.start")]
        assert start == pytest.approx([1 / 3, 1 / 2], abs=0.01)

        enter(tab, "variables.resource.start", "2")
        expect(tab.get_by_role("alert")).to_contain_text("outside the range [0, 1]")
        enter(tab, "variables.resource.start", "0.3")
        expect(tab.get_by_role("alert")).to_have_count(0)
        enlarge(tab, "variables")
