"""Faults on demand on the page, in Chromium."""

from playwright.sync_api import expect
from test_page import page as page

from peers.host import simple, until
from peers.wire import Master


def test_see_set_trace_and_end_faults(start, own, page):
    host = start(simple(faults={"drop": 0.5}))
    page.goto(host.url)
    page.get_by_role("row").filter(has_text="faults on demand: drop").get_by_role("link", name="rtu").click()
    expect(page.get_by_label("drop")).to_have_value("0.5")
    page.get_by_label("drop").fill("0")
    page.get_by_label("delay").fill("soon")
    page.get_by_role("button", name="Set faults").click()
    expect(page.get_by_text("is not a duration")).to_be_visible()
    page.get_by_label("delay").fill("10ms")
    page.get_by_role("button", name="Set faults").click()
    expect(page.get_by_text("faults on demand: delay")).to_be_visible()

    page.get_by_role("button", name="Start trace").click()
    expect(page.get_by_text("Waiting for a frame")).to_be_visible()
    own(Master.connect(host.port)).ask("01 1e01 06")
    expect(page.locator("summary", has_text="fault on demand: delay")).to_be_visible()
    page.get_by_role("button", name="overflow now").click()
    until(lambda: host.metric("dnp3_faults_total", kind="overflow") == 1)

    page.get_by_role("button", name="End faults").click()
    expect(page.get_by_text("has faults on demand")).to_have_count(0)
    expect(page.get_by_label("delay")).to_have_value("0s")
