import os
import shutil

import pytest
import soxr

from support.music import RATE
from support.serving import FORMULA, MARKUP, ODD_ID, file_of, music, serving, stranger
from support.uploads import zipped

pytestmark = pytest.mark.browser
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.getenv("EARMARK_REQUIRE_BROWSER") else pytest.skip)(
            "no chromium on PATH"
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(viewport={"width": 1100, "height": 760})
        page.set_default_timeout(120_000)
        yield page
        browser.close()


def test_a_mix_appears_on_the_timeline_and_titles_stay_text(page, service, catalog, tmp_path):
    requested, errors = [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("pageerror", errors.append)
    faster = soxr.resample(music(ODD_ID, 5, 11), RATE * 1.1, RATE)
    mix = file_of(music("one.wav", 4, 10), stranger(10), faster, music("promo/three.wav", 0, 10))
    page.goto(service.url)
    page.set_input_files("#file", {"name": "<i>mix.wav", "mimeType": "audio/wav", "buffer": mix})
    page.fill("#token", "open-sesame")
    page.click("#sign-in button")
    page.wait_for_selector("#matches tr")
    page.screenshot(path=tmp_path / "page.png")

    assert page.inner_text("#status") == "<i>mix.wav (0:40.0): 4 matches"
    assert page.locator(".title").all_inner_texts()[:2] == [MARKUP, FORMULA]
    assert page.locator("main img, main b, main i").count() == 0
    assert page.evaluate("window.hacked") is None
    confidence, tempo, pitch = page.locator("#matches tr:nth-child(2) td").all_inner_texts()[4:7]
    assert "99.99" in confidence and float(tempo.split()[1]) == pytest.approx(1.1, abs=0.011)
    assert int(pitch.split()[0]) == pytest.approx(165, abs=25)
    lanes, bar = page.locator("#lanes").bounding_box(), page.locator(".bar").nth(1).bounding_box()
    (match,) = (match for match in catalog.identify(mix).matches if match.track == ODD_ID)
    edges = [40 * (x - lanes["x"]) / lanes["width"] for x in (bar["x"], bar["x"] + bar["width"])]
    assert edges == pytest.approx([match.query_start, match.query_end], abs=0.1)

    page.set_viewport_size({"width": 380, "height": 760})
    page.screenshot(path=tmp_path / "narrow.png")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380

    page.evaluate(DROP, ["notes.mp3", "only words"])
    assert "notes.mp3: text, not audio" in page.wait_for_selector("#status.failed").inner_text()
    assert page.locator("#result").is_hidden()
    assert page.text_content("#decision") == "review"
    assert errors == [] and all(url.startswith((service.url, "data:")) for url in requested)


def choose(page, service, name, content):
    page.goto(service.url)
    page.evaluate("document.getElementById('token').value = 'open-sesame'")
    page.set_input_files("#file", {"name": name, "mimeType": "text/plain", "buffer": content})
    page.wait_for_selector("#matches tr")


def play(page, number):
    """The player's length, and where it started and stopped."""
    button = page.locator("#matches button").nth(number)
    page.evaluate("""() => {
        player.defaultPlaybackRate = 2;
        window.paused = new Promise((resolve) => {
            player.addEventListener("pause", () => player.played.length && resolve());
        });
    }""")
    button.click()
    played = "[player.duration, player.played.start(0), player.currentTime]"
    times = page.evaluate(f"() => paused.then(() => {played})")
    button.get_by_text("Play").wait_for()
    return times


def test_a_review_can_be_decided_by_ear(page, service, location, tmp_path):
    upload = file_of(stranger(10), music("one.wav", 4, 5), stranger(15, 10))
    choose(page, service, "vlog.wav", upload)
    assert page.text_content("#decision") == "review"
    assert "too little to block" in page.inner_text("#reason")
    assert f"{location}, snapshot 1" in page.inner_text("#facts")
    assert page.inner_text("#facts dd:last-child") in service.log.read_text()
    length, start, end = play(page, 0)
    assert (length, start) == pytest.approx((30, 10), abs=0.7) and 14.3 < end < length

    members = [("<b>own.wav", file_of(stranger(6))), ("disc 1/vlog.wav", upload)]
    choose(page, service, "album.zip", zipped(members))
    own, vlog = page.locator("#sounds li").all_text_contents()
    assert own.startswith("<b>own.wav") and own.endswith("no match") and vlog.endswith("review")
    assert play(page, 0) == pytest.approx([5, 0, 5], abs=1)
    page.screenshot(path=tmp_path / "archive.png", full_page=True)
    page.set_viewport_size({"width": 360, "height": 740})
    page.screenshot(path=tmp_path / "archive-narrow.png", full_page=True)
    button = page.locator("#matches button").bounding_box()
    assert button["x"] + button["width"] <= 360 == page.evaluate("document.body.scrollWidth")

    choose(page, service, "clip.wma", file_of(music("one.wav", 4, 4), kind="wma"))
    assert play(page, 0) == pytest.approx([4, 0, 4], abs=0.5)  # which Chromium cannot decode


def test_it_judges_every_file_and_shows_the_rule_and_the_passage(page, own_copy, tmp_path):
    (policy := tmp_path / "policy.toml").write_text(
        '[[rules]]\ntracks = ["one.wav"]\npassages = [[10, 16]]\n'
        'context = { territory = "<b>DE" }\naction = "block"'
    )
    uploads = {"own.wav": [stranger(6)], "vlog.wav": [stranger(14), music("one.wav", 10, 6)]}
    files = [
        {"name": n, "mimeType": "audio/wav", "buffer": file_of(*s)} for n, s in uploads.items()
    ]
    with serving(own_copy, "--policy", policy) as service:
        page.goto(service.url)
        page.set_input_files("#file", files)
        page.wait_for_selector("#matches tr")
        assert page.locator("#files li").all_text_contents() == ["own.wav allow", "vlog.wav review"]
        page.fill("#context", "territory = <b>DE")
        page.click("#situation button")
        page.wait_for_selector("#verdict.block")
        page.screenshot(path=tmp_path / "rule.png")
        facts = page.locator("#facts dd").all_inner_texts()
        assert facts[:2] == [
            "Rule 1, for the passage 0:10.0 \N{EN DASH} 0:16.0 of one.wav",
            "territory=<b>DE",
        ]
        assert '"context": {"territory": "<b>DE"}' in service.log.read_text()
        page.click("#files button")
        assert page.text_content("#decision") == "allow"
        for query in ("context.a=1&context.A=2", "context.a=" + "x" * 1025):
            refused = service.client.post(f"/v1/filter?{query}", content=files[0]["buffer"])
            assert (refused.status_code, refused.json()["code"]) == (422, "bad_parameter")
