"""The tests' network, with dnsmasq as its DHCP server, and the guests on it."""

import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from board import Pi
from machines import GUESTS, MAC, Pc, run
from station import ADDRESS, OWN_ADDRESS


@pytest.fixture(scope="session", autouse=True)
def leases():
    """The DHCP server's log."""
    links = [link["ifname"] for link in json.loads(run("ip", "-json", "address")) if "UP" in link["flags"]]
    assert not links, "these tests run only in the empty network namespace that scripts/test-appliance makes"
    run("sh", "-ec", f"ip tuntap add tap0 mode tap; ip address add {OWN_ADDRESS}/24 dev tap0; ip link set tap0 up")
    run("ip", "link", "set", "lo", "up")
    log = GUESTS / "dhcp.log"
    options = f"""--keep-in-foreground --conf-file=/dev/null --port=0 --interface=tap0 --bind-dynamic --user=root
        --leasefile-ro --pid-file= --no-ping --dhcp-authoritative --log-dhcp --log-facility={log}
        --dhcp-range=192.0.2.0,static --dhcp-host={MAC},id:*,{ADDRESS} --dhcp-option=42,{OWN_ADDRESS}"""
    with subprocess.Popen(["dnsmasq", *options.split()]) as server:
        yield log
        server.terminate()


@contextmanager
def pc(base):
    # The path of a socket must be short.
    guest = Pc(Path(tempfile.mkdtemp(dir=GUESTS)), base)
    try:
        yield guest
    finally:
        if guest.process and guest.process.poll() is None:
            guest.sh("journalctl --boot --unit rmm --unit NetworkManager --lines 40 --output cat", status=None)
        guest.cut_power()


@pytest.fixture
def stock():
    """A machine that has never heard of rmm. It is switched off."""
    with pc(GUESTS / "stock.img") as guest:
        yield guest


@pytest.fixture(scope="session")
def installed():
    with pc(GUESTS / "stock.img") as guest:
        guest.boot()
        guest.sh("dpkg --install /root/rmm.deb; rmm setup --yes")
        # Each boot is the quicker for it.
        guest.sh("systemctl --quiet disable NetworkManager networking")
        guest.power_off()
        return guest.disk


@pytest.fixture
def appliance(installed):
    """A machine with the package and `rmm setup`. It is switched off."""
    with pc(installed) as guest:
        yield guest


@pytest.fixture
def pi():
    """A Pi with a card that has just been flashed. It is switched off."""
    board = Pi(Path(tempfile.mkdtemp(dir=GUESTS)))
    yield board
    board.cut_power()
    print((board.folder / "console").read_text(errors="replace")[-6000:])
    shutil.rmtree(board.folder)
