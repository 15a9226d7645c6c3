import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import qahc_env
from episodes import NET1, RICHMOND
from qahc_cli.main import main
from qahc_cli.report import scales

MARKUP = "</title><script>document.title='run'</script><img src=x>&amp;"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

# Runs in a page around the report, which allows no script of its own.
MEASURE = """
function measure(frame) {
  const page = frame.contentDocument, all = (selector, root = page) => [...root.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  const centre = element => [box(element).x + box(element).width / 2, box(element).y + box(element).height / 2];
  const overlaps = [];
  for (const figure of all("figure")) {
    const texts = all("text, h3, figcaption, .axis, .note, .key > *, .gaps > .named, .gap", figure);
    texts.forEach((one, at) => texts.slice(at + 1).forEach(other => {
      const a = box(one), b = box(other);
      if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
          && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2)
        overlaps.push([one.textContent, other.textContent]);
    }));
  }
  const scatter = page.querySelector(".scatter");
  return {
    overlaps,
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    cut: all("text").filter(text => box(text).left < 0).length,
    foreign: all("script, img, link, iframe").length,
    policies: all("tbody th", page.querySelector("table")).map(cell => cell.textContent),
    points: Object.fromEntries(all("title", scatter).map(title => [title.textContent, centre(title.nextSibling)])),
    ticks: all(".x text", scatter).map(text => [Number(text.textContent), centre(text)[0]]),
  };
}
onload = () => document.body.replaceChildren(JSON.stringify([...document.querySelectorAll("iframe")].map(measure)));
"""


def played(name, action, task=NET1, episodes=4, **keywords):
    def make_policy(env):
        return lambda _: np.full(env.action_space.shape, action)

    return qahc_env.evaluate(make_policy, task, episodes, name=name, **keywords)


def page_of(folder):
    with pytest.raises(SystemExit) as ended:
        main(["report", str(folder)])
    assert ended.value.code == 0
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    played("oracle", 0.1).model_copy(update={"privilege": "knows the episode"}).save(folder)
    played("off", -1, episodes=2).save(folder)
    played("broken", 0).model_copy(update={"failed": MARKUP}).save(folder)
    for seed, action in enumerate((0.3, 0.4)):
        played("agent", action).model_copy(update={"training_seed": seed}).save(folder)
    odd = played(MARKUP, 1)
    odd.day.tanks = {MARKUP: odd.day.tanks["2"]}
    odd.day.speed = {"<img src=y>": odd.day.speed["9"]}
    odd.save(folder)
    for name, action in (("fast", 1), ("slow", 0)):
        played(name, action, RICHMOND, 2, split="shift").model_copy(update={"task": f"Z{MARKUP}"}).save(folder)
    return folder


def test_the_page_shows_what_the_folder_holds(folder):
    page = page_of(folder)
    oracle = played("oracle", 0.1, episodes=2)  # the two that all have played
    score = oracle.summary()["score"]
    assert f"{np.mean(oracle.episodes['score']):.3f} <small>{score['low']:.3f} to {score['high']:.3f}</small>" in page
    for words in (
        "Gap to the oracle",
        "have no oracle",
        "2 training seeds",
        "knows the episode",
        "the 2 that all share",
    ):
        assert words in page
    assert page.count("<table>") == 4
    assert page.count('<svg class="map"') == 6
    assert page.count('<figure class="day">') == 6
    assert len(page) < 15_000 * 6


def test_the_page_needs_nothing_else_and_keeps_names_as_text(folder):
    page = page_of(folder)
    assert not re.search(r"<(script|img|link)|https?:|url\(|@import", page)
    assert f"broken failed: {MARKUP}" in html.unescape(page)


def test_a_folder_of_failures_gives_a_page(tmp_path):
    played("broken", 0).only(range(0)).model_copy(update={"failed": "it raised"}).save(tmp_path)
    assert "broken failed: it raised" in page_of(tmp_path)


def test_policies_without_shared_episodes_and_a_long_episode(tmp_path):
    played("first", 0.2, episodes=1, hours=200).save(tmp_path)
    played("second", 0.2, episodes=1, hours=200, seed=5).save(tmp_path)
    page = page_of(tmp_path)
    assert "unpaired" in page
    assert "episode 5, first 168 of 200 hours" in page


def test_two_scenarios_of_one_name_are_told_apart(tmp_path):
    played("short", 0.2, episodes=1, hours=2).save(tmp_path)
    played("long", 0.2, episodes=1, hours=3, observe=["level"]).save(tmp_path)
    assert len(set(re.findall("<h2>(.*)</h2>", page_of(tmp_path)))) == 2


def test_a_folder_without_results_is_refused(qahc, tmp_path):
    done = qahc("report", tmp_path)
    assert done.code == 2
    assert "no saved results" in done.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("low", "high"), [(0, 0), (-0.2, 0.4), (-90, 2), (0, 99), (-5, 1e14), (99.95, 100)])
def test_scales_hold_their_data(low, high):
    for scale in (scales.linear(low, high, 5), scales.from_zero(low, high)):
        assert 0 < scale.across(low) <= scale.across(high) < 100
        assert len({label for _, label in scale.ticks}) == len(scale.ticks) > 1


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")
def test_in_a_browser_nothing_overlaps_and_points_stand_at_their_figures(folder, tmp_path):
    page = html.escape(page_of(folder))
    frames = "".join(f'<iframe width="{width}" height="800" srcdoc="{page}"></iframe>' for width in (360, 960, 1400))
    around = tmp_path / "around.html"
    around.write_text(f'<!DOCTYPE html><meta charset="utf-8"><script>{MEASURE}</script>{frames}', encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run([CHROMIUM, *flags, around.as_uri()], capture_output=True, text=True, timeout=180, check=True)
    windows = json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout, re.DOTALL)[1]))
    assert len(windows) == 3
    for window in windows:
        assert (window["overlaps"], window["spill"], window["cut"], window["foreign"]) == ([], 0, 0, 0)
        assert sorted(window["policies"]) == sorted(["oracle", "off", "broken", "agent", MARKUP])
        cost_at = np.poly1d(np.polyfit(*np.transpose(window["ticks"])[::-1], 1))
        cost = np.mean(played("oracle", 0.1, episodes=2).episodes["net_cost"])  # the two that all have played
        assert cost_at(window["points"]["oracle"][0]) == pytest.approx(cost, rel=0.02)
        assert window["points"]["oracle"][1] < window["points"]["off"][1]
