"""The commissioning page, in Chromium."""

import csv
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from peers import tshark
from peers.host import simple
from peers.wire import LATCH_ON, Master

expect.set_options(timeout=20_000)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def page():
    """Fails the test if the page raises an error, opens a dialog or asks anything of another host."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"), args=FLAGS
        )
        page, faults = browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request))
        yield page
        browser.close()
    assert not faults


def test_find_watch_force_trace_and_download(start, own, page, tmp_path):
    host = start(simple(name="rtu{n}", count=50_000))
    page.goto(host.url)
    expect(page.get_by_text("1–50 of 50,000")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("rtu49999")
    expect(page.get_by_role("link", name="rtu")).to_have_count(1)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")

    volts = page.get_by_role("row").filter(has_text="volts")
    expect(volts).to_contain_text("230.5")
    host.set("volts", 231.75, "rtu49999")
    expect(volts).to_contain_text("231.75")
    expect(volts.locator("polyline")).to_be_attached()

    volts.get_by_role("button").press("Enter")
    page.get_by_role("dialog").get_by_label("Value").fill("12")
    page.keyboard.press("Enter")
    expect(volts).to_contain_text("local forced")

    page.get_by_role("button", name="Start trace").click()
    expect(page.get_by_text("Waiting for a frame")).to_be_visible()
    master = own(Master.connect(host.port, outstation=50_008))
    assert master.ask("01 1e01 06")[9:] == bytes.fromhex("11 0c000000")
    master.ask(f"05 {LATCH_ON}")
    expect(page.locator("summary")).to_have_count(4)
    page.locator("summary", has_text="response, sequence 0: g30v1").press("Enter")
    expect(page.get_by_text("[0] 12 (online, local_forced)")).to_be_visible()
    expect(page.get_by_role("row").filter(has_text="latch on")).to_contain_text("success")
    expect(page.get_by_role("row").filter(has_text="device restart")).to_contain_text("direct operate")

    with page.expect_download() as download:
        page.get_by_role("button", name="Download pcap").click()
    download.value.save_as(tmp_path / "trace.pcap")
    packets = tshark.decode(tmp_path / "trace.pcap")
    assert len(packets) == 4 and tshark.points(packets[1]) == [
        "Point Number 0 (Quality: Online, Local Force), Value: 12"
    ]

    volts.get_by_role("button").press("Enter")
    expect(volts).to_contain_text("231.75")


def test_the_token_is_asked_for_and_names_stay_text(start, page, tmp_path):
    name = "<img src=x onerror=alert(1)> a/b?#%"
    (tmp_path / "token").write_text("a-test-token")
    points = {"analog_inputs": [{"index": 0, "name": name, "unit": "<b>V</b>", "value": 1}]}
    host = start(simple(host={"http": {"token_file": "token"}}, name=name, points=points))
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(host.url)
    page.get_by_label("Token", exact=True).fill("a-wrong-token")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That token was refused.")).to_be_visible()
    page.get_by_label("Token", exact=True).fill("a-test-token")
    page.keyboard.press("Enter")
    page.get_by_role("link", name=name).click()
    expect(page.get_by_role("row").filter(has_text=name)).to_contain_text("1 <b>V</b>")
    assert page.locator("img, b").count() == 0 and page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_history_is_shown_filtered_and_downloaded(start, own, page):
    host = start(simple(history={"capacity": 100}))
    for minute in range(25):
        host.set("volts", minute, time=f"2024-05-01T10:{minute:02}:00.500Z")
    host.post([{"name": "count", "value": 7}], route="force")
    own(Master.connect(host.port)).ask(f"05 {LATCH_ON}")
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(f"{host.url}/#/outstations/rtu")
    history = page.locator("section", has=page.get_by_role("heading", name="History"))
    rows = history.locator("tbody tr")
    expect(history).to_contain_text("1–20 of 29")
    expect(rows.nth(2)).to_contain_text("latch on from master 1success")
    expect(rows.nth(3)).to_contain_text("countforced to 7")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375

    history.get_by_label("Search history").fill("volts")
    history.get_by_label("Since").fill("2024-05-01T10:03")
    history.get_by_label("Until").fill("2024-05-01T10:04")
    expect(rows).to_have_text(["2024-05-01 10:04:00.500volts4online", "2024-05-01 10:03:00.500volts3online"])
    with page.expect_download() as download:
        history.get_by_role("button", name="Download CSV").click()
    with open(download.value.path(), newline="") as file:
        assert [float(row["value"]) for row in csv.DictReader(file)] == [3, 4]

    assert host.reload(simple())
    expect(history).to_be_hidden()
