"""All routine work from the front panel, in Chromium. RMM_SCREENSHOTS names a folder for pictures of each step."""

import os
import shutil
from pathlib import Path

from doctor import token
from machines import run
from station import ADDRESS, SECRET, blank, ftp, recordings, wait_for_media

QUIET = ["--disable-quic", "--no-proxy-server", f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {ADDRESS}"]


def test_a_blank_disk_becomes_a_served_volume_and_then_a_certificate(appliance, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    disk, flights = blank(tmp_path / "disk", 48, filled=True), recordings()[:3]
    appliance.boot([disk, "4C530001", 30_000_000], kernel="initcall_blacklist=cmos_init")
    wait_for_media("holds no volume")
    expect.set_options(timeout=120_000)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, errors = browser.new_page(viewport={"width": 1200, "height": 900}), []
        page.on("pageerror", lambda error: errors.append(error))

        def shows(selector, text, picture=None):
            expect(page.locator(selector)).to_contain_text(text)
            if picture and (folder := os.environ.get("RMM_SCREENSHOTS")):
                page.wait_for_timeout(1500)
                page.screenshot(path=Path(folder) / f"{picture}.png")

        def press(name):
            page.get_by_role("button", name=name).click()

        def fetch(name):
            link = page.locator("#archived").get_by_role("link", name=name, exact=True).get_attribute("href")
            run("curl", "-fsS", "--noproxy", "*", "-o", tmp_path / name, f"http://{ADDRESS}:8923{link}")
            return tmp_path / name

        page.goto(f"http://{ADDRESS}:8923/?token={token(appliance)}")
        shows("#disks", "no volume", "1-blank")
        press("Use QEMU")
        press("Go ahead")
        shows("#media-summary", "no directory")
        page.locator("#upload").set_input_files(flights[0])
        shows("#uploads", "format it first")
        press("Format")
        page.get_by_label("Name of the volume").fill("CART 7")
        shows("#confirm", "4C530001", "2-format")
        press("Go ahead")
        shows("#files-title", "CART 7")
        page.locator("#upload").set_input_files(flights)
        expect(page.locator("#uploads .added")).to_have_count(len(flights))
        shows("#files", flights[-1].name, "3-served")
        assert [ftp(it.name) for it in flights] == [it.read_bytes() for it in flights]
        with page.expect_download() as download:
            page.get_by_role("link", name=flights[0].name).click()
        assert download.value.path().read_bytes() == flights[0].read_bytes()

        appliance.sh("date --set 2024-01-01")
        shows("#machine-time", "2024-01-01")
        press("Set the clock")
        expect(page.locator("#machine-time")).not_to_contain_text("2024-01-01")
        press("Sanitize")
        page.get_by_label("Your name").fill("A. <b>Name</b>")
        page.get_by_label("Asset tag").fill("FT-0042")
        shows("#confirm", "cannot be stopped", "4-sanitize")
        press("Go ahead")
        shows("#state", "S 04", "5-sanitizing")
        shows("#reports", "Certificate: run-0001-pass.html", "6-passed")
        assert SECRET not in disk.read_bytes()
        certificate = page.get_by_role("link", name="run-0001-pass.html").get_attribute("href")

        press("Eject")
        shows("#disks", "Ejected")
        page.get_by_text("Reports of every disk").click()
        shows("#archived", "run-0001-pass.pdf", "7-ejected")
        pdf, signature, key = map(fetch, ["run-0001-pass.pdf", "run-0001-pass.pdf.sig", "public-key.pem"])
        run("openssl", "pkeyutl", "-verify", "-pubin", "-inkey", key, "-rawin", "-in", pdf, "-sigfile", signature)
        assert "A. <b>Name</b>" in run("pdftotext", pdf, "-")
        page.goto(f"http://{ADDRESS}:8923{certificate.replace('reports', 'archive/disk-4C530001')}")
        shows("body", "A. <b>Name</b>", "8-certificate")
        page.go_back()
        press("Shut down")
        press("Go ahead")
        shows("#notice", "shutting down", "9-off")
        assert appliance.process.wait(120) == 0 and errors == []
