"""From the last release's card to today's, with the manual's commands."""

import re
import shlex
from pathlib import Path

from board import PATIENCE, ssh_key, wait_for_ssh
from machines import run, wait_until
from station import ADDRESS, RMM, api, cartridge, certified, dot, download, wait_for_media, wait_for_state

MANUAL = Path(__file__).parents[2] / "docs/reference/appliance.md"


def test_the_released_cards_key_and_reports_outlast_the_flashing(pi, tmp_path):
    disk = cartridge(tmp_path / "cart", mib=4)
    public_key, options = ssh_key(tmp_path)
    commands = re.findall(r"^    \$ (ssh|scp) (.*)", MANUAL.read_text(), re.M)
    assert len(commands) == 4

    def type_in(commands):
        wait_for_ssh()
        for program, rest in commands:
            run(program, *options, *shlex.split(rest.replace("192.168.4.50", ADDRESS)), cwd=tmp_path)

    def start(image, *disks):
        pi.flash(image)
        pi.write("authorized_keys", public_key.encode())
        pi.boot(*disks)

    start("released-card.img", [disk])
    wait_for_media(seconds=PATIENCE)
    token = re.search(r"token=(\w+)", pi.notice("the media is ready"))[1]
    identity = dot(".IDENTIFY")
    first, _ = certified(1, token)
    signer = download("reports/public-key.pem", token, tmp_path / "key.pem")
    type_in(commands[:2])
    pi.cut_power()

    start("card.img")
    wait_for_media("no USB disk", PATIENCE)
    type_in(commands[2:])
    wait_until("the old token opens the panel", lambda: "error" not in api("appliance", token=token), PATIENCE)
    pi.plug(disk)
    wait_for_state(12)
    assert dot(".IDENTIFY") == identity and api("reports/run-0001-pass.json", token=token) == first
    certified(2, token)
    report = download("reports/run-0002-pass.json", token, tmp_path / "second.json")
    run(RMM, "verify", "--report", report, "--public-key", signer)
