"""The card image on QEMU's Pi 3, with nothing typed."""

import re
import socket
import struct

import pytest
from board import PATIENCE, ssh_key, wait_for_ssh
from machines import run, wait_until
from station import (
    ADDRESS,
    OWN_ADDRESS,
    api,
    blank,
    cartridge,
    certified,
    dot,
    ftp,
    recordings,
    sha256,
    time_server,
    wait_for_media,
)


def find_by_slp():
    """A multicast SrvRqst of RFC 2608, 8.1."""
    body = b"".join(struct.pack(">H", len(it)) + it for it in (b"", b"service:RMM:IRIG106", b"DEFAULT", b"", b""))
    request = b"\x02\x01" + (16 + len(body)).to_bytes(3, "big") + b"\x20\0\0\0\0\0\x07\0\x02en" + body
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as agent:
        agent.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(OWN_ADDRESS))
        agent.settimeout(3)
        agent.sendto(request, ("239.255.255.253", 427))
        return agent.recv(1500)


def test_a_flashed_card_serves_the_disk_that_holds_a_volume_and_takes_notepads_files(pi, leases, tmp_path):
    flight, other = recordings()[0], blank(tmp_path / "other", filled=True)
    disk, untouched = cartridge(tmp_path / "cart", flight, mib=16), sha256(other)
    root = ["sh", "-c", f"dd if={pi.card} bs=4M skip=65 count=256 status=none | sha256sum"]
    as_flashed, known = run(*root), len(leases.read_text())
    pi.boot([other, "OTHER"], [disk, "CART"])
    assert f"service:RMM:IRIG106://{ADDRESS}".encode() in wait_until("SLP finds it", find_by_slp, PATIENCE)
    assert "vendor class: RMM:CH10" in leases.read_text()[known:] and "DHCPACK" in leases.read_text()[known:]
    wait_for_media(seconds=300)
    assert wait_until("FTP is up", lambda: ftp(flight.name)) == flight.read_bytes()
    target = re.search(r"Target:(\S+)", run("iscsi-ls", f"iscsi://{ADDRESS}"))[1]
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", f"iscsi://{ADDRESS}/{target}/0", disk)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((ADDRESS, 22), 10)

    notice = pi.notice("the media is ready")
    print(notice)
    key = re.search(rf"Front panel: http://{ADDRESS}:8923/\?token=(\w+)\r\n", notice)[1]
    assert "No problem was found" in notice and dot(".RMMIP 192.0.2.77/24") == "RMMIP 192.0.2.77/24"
    pi.cut_power()

    # Then the card is edited as Notepad would, first with a mistake.
    settings = pi.read("rmm.toml").read_bytes().decode()
    pi.write("rmm.toml", settings.replace("#read_only = true", "read_only = yes").encode("utf-16"))
    pi.boot([disk])
    assert "read_only = yes" in pi.notice("PROBLEM  settings")
    pi.cut_power()

    public_key, options = ssh_key(tmp_path)
    pi.write("authorized_keys.txt", public_key.replace("\n", "\r\n").encode("utf-8-sig"))
    pi.write("rmm.toml", settings.replace("#read_only", "read_only").encode("utf-16"))
    pi.boot([disk])
    assert wait_for_media(seconds=PATIENCE)["media"]["read_only"]
    assert wait_until("Telnet is up", lambda: dot(".RMMIP")) == "RMMIP 192.0.2.77/24"

    def ssh(command):
        return run("ssh", *options, f"root@{ADDRESS}", command).strip()

    wait_for_ssh()
    assert ssh("systemctl is-system-running --wait || systemctl --failed") == "running"
    assert ssh("awk -F: '$2 !~ /^[!*]/' /etc/shadow; systemctl show --value -p RuntimeWatchdogUSec") == "14s"
    assert "BCM2835" in ssh("cat /sys/class/watchdog/*/identity || ls -l /sys/class/watchdog/*/device/driver").upper()
    assert api("appliance/shutdown", {}, key) == {}
    pi.process.wait(300)
    assert run(*root) == as_flashed and sha256(other) == untouched


def test_the_cards_certificates_are_dated_by_a_clock_module_and_by_a_time_server(pi, tmp_path):
    key = "a-token-of-the-test"
    settings = pi.read("rmm.toml").read_bytes().decode().replace("#clock.module", "clock.module")
    pi.write(
        "rmm.toml", settings.replace('ds3231"', 'ds1307"').replace('#http.token = ""', f'http.token = "{key}"').encode()
    )
    pi.boot([cartridge(tmp_path / "cart", mib=4)], clock="2031-05-06T07:08:00")
    wait_for_media(seconds=PATIENCE)
    report, _ = certified(1, key)
    assert report["time_origins"] == ["hardware-clock"] and report["issued"].startswith("2031-05-06T07:")
    assert "the clock module ds1307 knows a time" in pi.notice("the time comes from a hardware clock")

    with time_server(tmp_path):
        wait_until("it heeds the server", lambda: api("appliance", token=key)["time_origin"] == "time-server", PATIENCE)
    assert not api("appliance", token=key)["time"].startswith("2031")
