"""Power cuts. QEMU is killed, so the guest loses all that its kernel has not given to the disks."""

import json
import random
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from doctor import complaints, token
from machines import run, wait_until
from station import ADDRESS, RMM, SECRET, api, cartridge, dot, ftp, secret_cartridge, wait_for_media, wait_for_state

CUTS = 10
RECORDER = 10610


def send(flight):
    with suppress(OSError), socket.create_connection((ADDRESS, 10621), 10) as stream:
        for start in range(0, len(flight), 50_000):
            stream.sendall(flight[start : start + 50_000])
            time.sleep(0.05)


def test_cuts_during_recording_lose_nothing_that_was_listed(appliance, tmp_path):
    sys.path.append(str(Path(__file__).resolve().parents[2] / "benchmarks"))
    from flights import record

    disk, chance, saved = cartridge(tmp_path / "disk", mib=256), random.Random(1), {}
    appliance.boot([disk])
    appliance.sh("sed -i '1i profile = \"recorder\"' /etc/rmm/rmm.toml; sync; systemctl restart rmm")
    wait_for_media()
    key = token(appliance)
    for name in map(str, range(1, CUTS + 1)):
        record(tmp_path / "flight", 30 << 20)
        flight = (tmp_path / "flight").read_bytes()
        assert wait_until("Telnet is up", lambda: dot(".STATUS", RECORDER)) and dot(".RECORD", RECORDER) == ""
        sender = threading.Thread(target=send, args=[flight])
        sender.start()
        wait_until("some is listed", lambda: api("files", token=key)["files"][-1]["size"])
        time.sleep(chance.uniform(0, 4))
        listed = api("files", token=key)["files"][-1]["size"]
        assert api("status")["state"] == 5 and sender.is_alive()
        appliance.cut_power()
        appliance.boot([disk])
        sender.join()
        wait_for_media()
        found = saved[name] = wait_until("FTP is up", lambda name=name: ftp(name))
        print(f"cut {name}: {listed} bytes were listed, and {len(found)} are there")
        assert flight.startswith(found) and len(found) >= listed
        assert api("files", token=key)["faults"] == []
        (tmp_path / "found").write_bytes(found)
        run(RMM, "inspect", tmp_path / "found")
    assert {name: ftp(name) for name in saved} == saved and complaints(appliance) == ""
    appliance.power_off()
    run(RMM, "image", "check", disk)


def test_cuts_during_a_sanitize_never_open_the_disk_and_it_passes_in_the_end(appliance, tmp_path):
    disk = secret_cartridge(tmp_path / "a")
    slowly = [disk, "CART", 2_500_000]
    appliance.boot(slowly)
    ticket, key = wait_for_media()["media"]["ticket"], token(appliance)
    assert api("sanitize", {"ticket": ticket, "operator": "A. Name"}, key) == {"run": 1}
    for cut in range(1, CUTS + 1):
        # The cuts are spread over the run's steps.
        wait_until("it has come further", lambda cut=cut: api("status")["progress"] >= 8 * cut, 300)
        status = api("status")
        print(f"cut {cut}: at {status['progress']}%, step {status['sanitize']['step']}")
        assert status["state"] == 4
        appliance.cut_power()
        appliance.boot(slowly)

        def goes_on():
            status = api("status")
            assert not status["media"]["ready"] and ftp() in (None, b"")
            return status["state"] == 4

        wait_until("the run goes on", goes_on)
    wait_for_state(12, 600)
    report = api("reports/run-0001-pass.json", token=key)
    assert '"operator": "A. Name"' in json.dumps(report) and SECRET not in disk.read_bytes()
    api("appliance/eject", {}, key)
    appliance.sh("rmm verify /dev/sda --report /var/lib/rmm/disk-CART/reports/run-0001-pass.json")
