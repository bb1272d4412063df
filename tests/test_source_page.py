"""The page of a source, in Chromium."""

from playwright.sync_api import expect
from test_page import page as page

from peers import tshark
from peers.devices import Device
from peers.host import free_port, simple


def test_find_a_source_read_its_raw_values_trace_it_and_take_it_off_scan(start, page, tmp_path):
    relay = start(simple(points={"analog_inputs": [{"index": "0-2999", "value": 255}]}))
    source = {"name": "relay", "dnp3": f"tcp://127.0.0.1:{relay.port}", "address": 10, "poll": "200ms"}
    points = {"analog_inputs": [{"index": "0-2999", "name": "p{i}", "from": {"source": "relay", "multiplier": 2}}]}
    host = start(simple(host={"sources": [source]}, points=points))
    page.goto(host.url)
    page.get_by_role("row").filter(has_text="answering").get_by_role("link", name="relay").click()
    expect(page.get_by_text("1–50 of 3,000")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("p2999")
    row = page.get_by_role("row").filter(has_text="analog_input")
    expect(row).to_have_count(1)
    expect(row).to_contain_text("255 0x000000FF")
    expect(row).to_contain_text("510 online")

    page.get_by_role("button", name="Start trace").click()
    expect(page.locator("summary", has_text="10 → 1  response").first).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("button", name="Download pcap").click()
    download.value.save_as(tmp_path / "trace.pcap")
    assert tshark.decode(tmp_path / "trace.pcap")
    page.get_by_role("button", name="Poll now").click()
    expect(page.get_by_text("A poll has been asked for.")).to_be_visible()

    for answer, state in [("Cancel", "up"), ("Take off scan", "off_scan")]:
        page.locator("section").get_by_role("button", name="Take off scan").click()
        page.get_by_role("dialog").get_by_role("button", name=answer).click()
        expect(page.locator(".title")).to_contain_text("answering" if state == "up" else "off scan")
        assert host.get("/api/v1/sources/relay")["state"] == state
    expect(row).to_contain_text("comm lost")
    expect(row).not_to_contain_text("255")
    expect(page.get_by_role("button", name="Poll now")).to_be_disabled()

    row.get_by_role("link", name="rtu").click()
    page.locator(".tag", has_text="source relay is off scan").get_by_role("link").click()
    page.get_by_role("button", name="Put back on scan").click()
    expect(page.locator(".title")).to_contain_text("answering")


def test_a_modbus_source_that_dies_says_why_and_its_name_stays_text(start, own, page):
    name, port = "<img src=x onerror=alert(1)> a/b?#%", free_port()
    meter = own(Device("modbus", "tcp", port))
    source = {"name": name, "modbus": f"tcp://127.0.0.1:{port}", "poll": "200ms"}
    signed = {"index": 0, "name": "<b>signed</b>", "from": {"source": name, "holding": 104, "format": "i16"}}
    host = start(simple(host={"sources": [source]}, points={"analog_inputs": [signed]}))
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(f"{host.url}/#/outstations/rtu")
    page.get_by_role("row").get_by_role("link", name=name).click()
    row = page.get_by_role("row").filter(has_text="holding 104")
    expect(row).to_contain_text("-2 0xFFFE")
    page.get_by_role("button", name="Start trace").click()
    expect(page.locator("summary", has_text="received  reply with holding 104, count 1").first).to_be_visible()
    expect(page.get_by_role("button", name="Download pcap")).to_be_hidden()

    meter.close()
    expect(page.get_by_text("It is down: Connection refused")).to_be_visible()
    expect(row).to_contain_text("source down")
    expect(row.locator("s")).to_have_text("-2")
    assert page.locator("img, b").count() == 0 and page.evaluate("document.documentElement.scrollWidth") <= 375
