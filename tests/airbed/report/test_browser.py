"""How the report is laid out, measured in headless Chromium."""

import html
import json
import re
import shutil
import subprocess

import pytest

from airbed.report import write_page
from tests.scores_rig import ODD, scored_run
from tests.support import require, run_into

pytestmark = pytest.mark.system

NAME = "<img src=x onerror=alert(1)> " + "a_long_name_" * 12
MEASURE = """<script>
const problems = [], apart = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) < 1
  || Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) < 2;
const charts = [...document.querySelectorAll("svg.chart")];
for (const chart of charts) {
  const frame = chart.getBoundingClientRect(), name = chart.getAttribute("aria-label");
  const marks = [...chart.children].map(mark => [mark, mark.getBoundingClientRect()]).filter(m => m[1].width);
  for (const [mark, box] of marks)
    if (box.left < frame.left - 1 || box.right > frame.right + 1 || box.top < frame.top - 1
        || box.bottom > frame.bottom + 1)
      problems.push(`${name}: ${mark.tagName} ${mark.textContent} is cut off`);
  const texts = marks.filter(m => m[0].tagName == "text");
  texts.forEach(([a, A], n) => texts.slice(n + 1).forEach(([b, B]) =>
    apart(A, B) || problems.push(`${name}: ${a.textContent} covers ${b.textContent}`)));
}
if (document.documentElement.scrollWidth > innerWidth) problems.push("the page scrolls sideways");
document.title = JSON.stringify({problems, charts: charts.length, images: document.images.length,
  requests: performance.getEntriesByType("resource").length, text: document.body.innerText});
</script>"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    require(shutil.which("chromium"), "Chromium")
    root = tmp_path_factory.mktemp("runs")
    faults = [
        "kill:bs-7@20",
        "drop:ue-*@5-12,p=0.2,phase=ul2",
        "delay:bs-3@30-36,ms=250",
        "pause:ue-0..2@48-50",
    ]
    run_into(root / "clean", bs=25, ues=16, iterations=50, scheme="backhaul")
    run_into(root / NAME, faults=faults, bs=25, ues=16, iterations=50)
    run_into(root / "large", faults=["drop:bs-*@*,p=0.1"], bs=400, ues=100, iterations=5)
    run_into(root / "many", drops=1000, scheme="ota-residual")
    scored_run(
        root / "scored",
        ODD,
        {"score.lead": "throughput_mbps", "score.prelog": 0.5},
        faults[2:3],
        iterations=40,
    )
    scored_run(root / "uplink", ODD, {"score.lead": "huge"}, uplink_only=True)
    return root


def chromium(page, *flags):
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = ["chromium", "--headless", "--no-sandbox", f"--user-data-dir={page.parent / 'profile'}"]
    return subprocess.run(
        [*command, *offline, *flags, page.as_uri()], capture_output=True, text=True, timeout=90, check=True
    ).stdout


@pytest.mark.parametrize(
    ("names", "width", "charts"),
    [
        (["clean"], 1200, 7),
        ([NAME], 1200, 9),
        ([NAME], 500, 9),
        (["large"], 1200, 8),
        (["clean", NAME, "large", "many"], 1200, 35),
        (["scored"], 1200, 16),
        (["scored", "uplink", "clean"], 1200, 50),
    ],
    ids=["clean", "faulty", "narrow", "large", "comparison", "scores", "comparison of scores"],
)
def test_nothing_is_cut_off_covered_or_fetched(runs, tmp_path, names, width, charts):
    page = write_page([runs / name for name in names], tmp_path / "page.html")
    # The page forbids scripts, so the measuring one goes into a copy without that rule.
    text, rules = re.subn(r'<meta http-equiv="Content-Security-Policy".*', "", page.read_text())
    page.write_text(text.replace("</body>", MEASURE + "</body>"))
    dom = chromium(page, f"--window-size={width},900", "--dump-dom")
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert seen["problems"] == []
    assert (rules, seen["charts"], seen["images"], seen["requests"]) == (1, charts, 0, 0)
    assert all(name in seen["text"] for name in names)


def test_a_run_prints_on_a_few_pages(runs, tmp_path):
    chromium(write_page([runs / NAME], tmp_path / "page.html"), f"--print-to-pdf={tmp_path / 'page.pdf'}")
    assert 1 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "page.pdf").read_bytes())) <= 4
