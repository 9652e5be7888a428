"""All routine work from the front panel, in Chromium. RMM_SCREENSHOTS names a folder for pictures of each step."""

import os
import shutil
from pathlib import Path

import pytest
from doctor import token
from machines import run
from playwright.sync_api import expect, sync_playwright
from station import ADDRESS, SECRET, blank, cartridge, ftp, recordings, sha256, wait_for_media

QUIET = ["--disable-quic", "--no-proxy-server", f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {ADDRESS}"]


class Panel:
    def __init__(self, page):
        self.page = page

    def open(self, appliance):
        self.page.goto(f"http://{ADDRESS}:8923/?token={token(appliance)}")

    def shows(self, selector, text, picture=None):
        expect(self.page.locator(selector)).to_contain_text(text, use_inner_text=True)
        if picture and (folder := os.environ.get("RMM_SCREENSHOTS")):
            self.page.screenshot(path=Path(folder) / f"{picture}.png")

    def press(self, name):
        self.page.get_by_role("button", name=name).first.click()

    def go_to(self, view):
        self.page.get_by_role("navigation").get_by_role("link", name=view).click()

    def confirm(self, word=None):
        """Types the word that the question asks for, or else ticks its box."""
        consent = self.page.locator("#answer-consent")
        consent.fill(word) if word else consent.check()
        self.page.locator("#go-ahead").click()


@pytest.fixture
def panel():
    expect.set_options(timeout=120_000)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, errors = browser.new_page(viewport={"width": 1200, "height": 900}), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: errors.append(error))
        yield Panel(page)
        assert errors == []


def test_a_blank_disk_becomes_a_served_volume_and_then_a_certificate(appliance, panel, tmp_path):
    page = panel.page
    disk, flights = blank(tmp_path / "disk", 48, filled=True), recordings()[:3]
    appliance.boot([disk, "4C530001", 30_000_000], kernel="initcall_blacklist=cmos_init")
    wait_for_media("holds no volume")

    def fetch(name):
        link = page.locator(f"#archive [data-file='{name}']").get_attribute("href")
        run("curl", "-fsS", "--noproxy", "*", "-o", tmp_path / name, f"http://{ADDRESS}:8923{link}")
        return tmp_path / name

    panel.open(appliance)
    panel.shows("#disks", "no volume", "1-blank")
    panel.press("Use… QEMU")
    panel.confirm()
    panel.shows("#files", "Format it first")
    panel.press("Format…")
    page.get_by_label("Name of the new volume").fill("CART 7")
    panel.shows("#question", "4C530001", "2-format")
    panel.confirm("FORMAT")
    panel.shows("#cartridge", "CART 7")
    page.locator("#upload").set_input_files(flights)
    expect(page.locator("#uploads .added")).to_have_count(len(flights))
    expect(page.locator("#files .file")).to_have_count(len(flights))
    panel.shows("#headline", "Serving 3 files", "3-served")
    assert [ftp(it.name) for it in flights] == [it.read_bytes() for it in flights]
    with page.expect_download() as download:
        page.get_by_role("link", name=f"Download {flights[0].name}").click()
    assert download.value.path().read_bytes() == flights[0].read_bytes()

    appliance.sh("date --set 2024-01-01")
    panel.go_to("Machine")
    panel.shows("#machine-clock", "differs from this computer's", "4-machine")
    panel.press("Set the clock")
    expect(page.locator("#machine-clock")).not_to_contain_text("2024-01-01")
    panel.go_to("Sanitize")
    panel.press("Sanitize…")
    page.get_by_label("Your name").fill("A. <b>Name</b>")
    page.get_by_label("Asset tag").fill("FT-0042")
    panel.shows("#question", "cannot be stopped", "5-sanitize")
    panel.confirm("SANITIZE")
    panel.shows("#headline", "Sanitizing the cartridge", "6-sanitizing")
    panel.shows("#certificates", "PASS", "7-passed")
    assert SECRET not in disk.read_bytes()

    panel.go_to("Recordings")
    panel.press("Eject")
    panel.shows("#disks", "Ejected")
    panel.go_to("Sanitize")
    panel.shows("#archive", "FT-0042", "8-ejected")
    pdf, signature, key = map(fetch, ["run-0001-pass.pdf", "run-0001-pass.pdf.sig", "public-key.pem"])
    run("openssl", "pkeyutl", "-verify", "-pubin", "-inkey", key, "-rawin", "-in", pdf, "-sigfile", signature)
    assert "A. <b>Name</b>" in run("pdftotext", pdf, "-")
    with page.expect_popup() as certificate:
        page.get_by_role("link", name="Certificate", exact=True).click()
    expect(certificate.value.locator("body")).to_contain_text("A. <b>Name</b>")
    panel.go_to("Machine")
    panel.press("Shut down…")
    panel.confirm()
    panel.shows("#headline", "shutting down", "9-off")
    assert appliance.process.wait(120) == 0


def test_a_disk_that_is_swapped_while_a_question_is_open_is_spared(appliance, panel, tmp_path):
    page = panel.page
    flights = recordings()[:2]
    disks = {name: cartridge(tmp_path / f"{name}.img", flights.pop()) for name in ["ONE", "TWO"]}
    before = [sha256(disk) for disk in disks.values()]
    appliance.boot()
    wait_for_media("")
    plug = appliance.plug(disks["ONE"], "ONE")
    wait_for_media()
    panel.open(appliance)
    served, other = "ONE", "TWO"
    for view, button, word in [
        ("Recordings", "Erase…", "ERASE"),
        ("Recordings", "Format…", "FORMAT"),
        ("Sanitize", "Sanitize…", "SANITIZE"),
    ]:
        panel.go_to(view)
        panel.press(button)
        panel.shows("#question-title", f"“{served}” on QEMU")
        page.locator("#answer-consent").fill(word)
        appliance.pull(plug)
        panel.shows("#question-error", "There is no cartridge")
        plug = appliance.plug(disks[other], other)
        served, other = other, served
        panel.shows("#headline", "Ready. Serving 1 file")
        page.locator("#answer-consent").press("Enter")
        page.locator("#go-ahead").click(force=True)
        panel.shows("#question", "has been changed or erased since you opened this", f"swapped-{word}")
        panel.press("Look again")
        panel.shows("#question-title", f"“{served}” on QEMU")
        expect(page.locator("#answer-consent")).to_have_value("")
        panel.press("Cancel")
    appliance.sh("sync")
    assert [sha256(disk) for disk in disks.values()] == before
