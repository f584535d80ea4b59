"""The page in headless Chromium."""

import re
import shutil
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.live_rig import TINY, live, repeats
from tests.nginx_rig import free_port, nginx
from tests.scores_rig import UPLINK_ONLY
from tests.support import BESIDE_NO_DOCKER, airbed, finish, gaussian, require, wait_for

pytestmark = [pytest.mark.system, BESIDE_NO_DOCKER]

MARKUP = "<img src=x onerror=alert(1)>"
NAMED = f"""
from nodes.scheme import Scheme
from nodes.schemes import ota

SCHEME = Scheme(**vars(ota.SCHEME) | dict(name={MARKUP!r}))
"""
# The nodes that are outside the map, and the labels that are cut off or cover each other.
FLAWS = """() => {
  const flaws = [];
  for (const chart of document.querySelectorAll("svg.chart")) {
    const frame = chart.getBoundingClientRect();
    const boxes = (what) => [...chart.querySelectorAll(what)].map((e) => [e, e.getBoundingClientRect()]);
    for (const [one, box] of boxes("text, .body"))
      if (box.left < frame.left - 1 || box.right > frame.right + 1 || box.top < frame.top - 2
          || box.bottom > frame.bottom + 2) flaws.push(`${one.textContent || one.parentNode.id} is cut off`);
    boxes("text").forEach(([a, A], n, all) => all.slice(n + 1).forEach(([b, B]) => {
      if (Math.min(A.right, B.right) - Math.max(A.left, B.left) > 1
          && Math.min(A.bottom, B.bottom) - Math.max(A.top, B.top) > 3)
        flaws.push(`${a.textContent} covers ${b.textContent}`);
    }));
  }
  const page = document.documentElement;
  if (page.scrollWidth > innerWidth || page.scrollHeight > innerHeight) flaws.push("the page scrolls");
  return flaws;
}"""


@pytest.fixture(scope="module")
def browser():
    require(shutil.which("chromium"), "Chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        offline = [
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)


@contextmanager
def opened(browser, view):
    """The page may ask nothing of another address, and no script on it may fail."""
    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        page = context.new_page()
        troubles = []
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("dialog", lambda dialog: troubles.append(dialog.message))
        address = view.url.partition("?")[0]
        page.on("request", lambda one: one.url.startswith(address) or troubles.append(one.url))
        page.goto(view.url)
        yield page
        assert troubles == []


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def shown_rate(page):
    return float(page.inner_text("#sum_rate").split()[0])


def drawn_iterations(page):
    return page.get_attribute('[data-rate="sum_rate"]', "d").count("L")


def test_a_bs_is_killed_by_a_click_and_the_others_take_over(browser, tmp_path):
    with (
        live("--scheme=ota-residual", "--seed=1", "--record", cwd=tmp_path) as view,
        opened(browser, view) as page,
    ):
        view.reach(12)
        button(page, "Pause run").click()
        expect(page.locator("#status")).to_have_text("paused")
        carriers = view.state()["nodes"]["ue-0"]["carriers"]
        victim = max(carriers, key=carriers.get)
        page.click("#ue-0 .body")
        expect(page.locator(".carrying")).to_have_count(len(carriers))
        expect(page.locator("#detail")).to_contain_text(f"Its strongest BSs: {victim}")
        before = shown_rate(page)

        page.click(f"#{victim} .body")
        button(page, "Kill").click()
        expect(page.locator("#answer")).to_contain_text(f"Added kill:{victim}@")
        button(page, "Step").click()
        expect(page.locator(f"#{victim}")).to_have_attribute("data-state", "dead")
        fallen = shown_rate(page)
        assert fallen < 0.85 * before
        expect(page.locator("#timeline .fault")).to_contain_text(f"kill:{victim}@")
        expect(page.locator(f"#{victim}.carrying")).to_have_count(0)

        button(page, "Resume").click()
        wait_for(lambda: shown_rate(page) > 0.93 * before)
        assert page.evaluate(FLAWS) == []
        button(page, "Stop run").click()
        expect(page.locator("#ending")).to_contain_text("The run has ended after")
        expect(button(page, "Kill")).to_be_disabled()
        finish(view.process)
    assert "The audit passed." in airbed("audit", "run", cwd=tmp_path).stdout
    result = repeats(tmp_path / "run")
    at = result.summary["faults"][0]["first"]
    assert result.rates[0, at - 1 : at + 1].sum(axis=1) == pytest.approx([before, fallen], abs=0.051)


def test_a_keyboard_is_enough_and_words_stay_text(browser, tmp_path):
    (tmp_path / "named.py").write_text(NAMED)
    with (
        live(*TINY, "--scheme=named.py", "--backend=memory", cwd=tmp_path) as view,
        opened(browser, view) as page,
    ):
        view.hold()
        expect(page.locator("h1")).to_have_text(MARKUP)
        press = page.keyboard.press
        for key in (*["Tab"] * 5, "Space"):  # past the run's four buttons, to the map
            press(key)
        expect(page.locator("#nodes")).to_have_value("bs-0")
        for _ in range(4):
            press("ArrowRight")
        press("Space")
        expect(page.locator("#nodes")).to_have_value("bs-0..1")
        for key in (*["Tab"] * 7, "Enter"):
            press(key)
        expect(page.locator("#answer")).to_contain_text("Added partition:bs-0..1@")
        page.fill("#nodes", MARKUP.replace("=", ""))
        button(page, "Drop").press("Enter")
        expect(page.locator("#answer")).to_contain_text("there is no node '<img")
        assert page.locator("img").count() == 0

        view.process.kill()
        expect(page.locator("#ending")).to_contain_text("The run has failed.")


def test_a_page_that_is_late_or_reconnects_has_the_whole_history(browser, tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * gaussian(np.random.default_rng(1), 3, 2, 2, 4, 2))
    keys = "file=h.npy", "axes=drop,bs,ue,bs_ant,ue_ant", "link=uplink"
    flags = *(f"--set=channel.{key}" for key in keys), "--uplink", "--fault=restart:bs-0@2-4"
    with live(*flags, "--backend=memory", cwd=tmp_path) as view:
        view.reach(8)
        at = view.hold()["iteration"]
        with opened(browser, view) as page:
            expect(page.locator("#iteration")).to_have_text(str(at))
            expect(page.locator("#map-note")).to_contain_text("have no positions")
            marks = [page.locator(f"#timeline {query}").count() for query in (".curve", ".began", ".ended")]
            assert (drawn_iterations(page), marks, page.evaluate(FLAWS)) == (at, [3, 1, 1], [])
            page.evaluate("events.close()")
            view.advance(3)
            page.evaluate("follow()")
            expect(page.locator("#iteration")).to_have_text(str(at + 3))
            assert drawn_iterations(page) == at + 3


def test_behind_nginx_a_paused_run_shows_and_is_steered_and_outlasts_an_outage(browser, tmp_path):
    port = free_port()
    address = f"http://127.0.0.1:{port}/ada/live"
    with (
        live(*TINY, "--backend=memory", f"--public-url={address}", cwd=tmp_path) as view,
        ExitStack() as proxy,
    ):
        assert view.url == f"{address}/?token={view.token}"
        at = view.hold()["iteration"]
        upstream = f"proxy_pass http://127.0.0.1:{view.port}"

        def serve(directives):
            proxy.close()
            proxy.enter_context(nginx(tmp_path, port, f"location /ada/live {{ {directives} }}"))

        serve(f"{upstream}/;")  # it strips the prefix, and rewrites the Host
        view.url = f"{address}?token={view.token}"
        with opened(browser, view) as page:
            expect(page.locator("#iteration")).to_have_text(str(at))
            expect(page.locator("#map [role=option]")).to_have_count(7)
            with page.expect_request("**/api/control") as sent:
                button(page, "Step").click()
            expect(page.locator("#iteration")).to_have_text(str(at + 1))
            assert view.token not in sent.value.all_headers().get("referer", "")
            assert page.context.cookies() == []

            with page.expect_response("**/api/state"):
                serve("return 502;")
            expect(page.locator("#ending")).to_contain_text("The page keeps trying.")
            serve(f"{upstream}; proxy_set_header Host $host;")  # it passes both on
            expect(page.locator("#status")).to_have_text("paused")
            button(page, "Step").click()
            expect(page.locator("#iteration")).to_have_text(str(at + 2))

            serve(f"{upstream}; set $args ''; proxy_set_header Airbed-Token old;")
            expect(page.locator("#ending")).to_contain_text("another has its port")
        view.control("stop")
        finish(view.process)
    assert not [path for path in (tmp_path / "run").rglob("*.*") if view.token.encode() in path.read_bytes()]


def test_a_thousand_nodes_fit_and_a_box_selects_some(browser, tmp_path):
    with (
        live("--bs=800", "--ues=200", "--backend=memory", cwd=tmp_path) as view,
        opened(browser, view) as page,
    ):
        view.hold()
        expect(page.locator("#map [role=option]")).to_have_count(1000)
        assert page.evaluate(FLAWS) == []
        first, last = (page.locator(f"#{name} .body").bounding_box() for name in ("bs-0", "bs-3"))
        page.mouse.move(first["x"] - 2, first["y"] + first["height"] + 2)
        page.mouse.down()
        page.mouse.move(last["x"] + last["width"], last["y"])
        page.mouse.up()
        assert page.input_value("#nodes").split(", ")[0] == "bs-0..3"


def test_the_page_says_whom_a_phase_waits_for(browser, tmp_path):
    with live("--bs=6", "--ues=3", "--seed=7", cwd=tmp_path) as view, opened(browser, view) as page:
        at = view.hold()["iteration"]
        expect(page.locator("#status")).to_have_text("paused")
        layout = page.locator("#map").bounding_box()
        view.fault("pause:bs-1..5,ms=20000")
        view.control("resume")
        sentence = (
            rf"Iteration {at + 1}, dl has waited \d+\.\d s for bs-1, bs-2, bs-3 and 2 more, held by a fault"
        )
        expect(page.locator("#stalled")).to_have_text(re.compile(sentence))
        assert page.locator("#map .awaited").count() == 5
        assert page.locator("#map").bounding_box() == layout
        assert page.evaluate(FLAWS) == []
        button(page, "Pause run").click()
        expect(page.locator("#stalled")).to_be_empty()
        assert page.locator("#map .awaited").count() == 0


def test_a_share_of_the_nodes_is_delayed_at_random(browser, tmp_path):
    with live(*TINY, "--backend=memory", cwd=tmp_path) as view, opened(browser, view) as page:
        at = view.hold()["iteration"] + 1
        page.fill("#nodes", "bs-50%")
        page.select_option("#dist", "exponential")
        button(page, "Delay").click()
        expect(page.locator("#answer")).to_have_text(
            f"Added delay:bs-50%@{at},ms=250,dist=exponential,after=30"
        )
        view.advance(2)
        button(page, "Kill").click()
        expect(page.locator("#answer")).to_contain_text("Added kill:bs-50%@")
        view.advance(2)
        expect(page.locator('#map [data-state="dead"]')).to_have_count(2)
        view.control("stop")
        finish(view.process)
    repeats(tmp_path / "run")


def test_a_scheme_for_the_uplink_shows_no_downlink(browser, tmp_path):
    (tmp_path / "listener.py").write_text(UPLINK_ONLY)
    flags = "--scheme=listener.py", "--uplink", "--set=score.prelog=0.5", "--backend=memory"
    with live(*TINY, *flags, cwd=tmp_path) as view, opened(browser, view) as page:
        view.reach(3)
        state = view.hold()
        expect(page.locator("#status")).to_have_text("paused")
        expect(page.locator("dt")).to_have_text(
            ["Iteration", "Uplink sum rate", "Weakest UE, uplink", "Nodes"]
        )
        for name in ("uplink_sum_rate", "uplink_weakest_ue_rate"):
            expect(page.locator(f"#{name}")).to_have_text(f"{state[name]:.1f} bps/Hz")
        expect(page.locator("[data-rate]")).to_have_count(2)
        rate = state["nodes"]["ue-0"]["uplink_rate"]
        expect(page.locator("#ue-0 title")).to_have_text(f"ue-0: alive, uplink {rate:.1f} bps/Hz")
        expect(page.locator("#map")).to_contain_text(f"ue-0: {rate:.1f}")
        expect(page.locator("#about")).to_contain_text("pre-log factor of 0.5")
        assert page.evaluate(FLAWS) == []
        view.control("stop")
        finish(view.process)
