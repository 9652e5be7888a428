"""What the packaged service needs root's help for. `scripts/test-wires` tries the wires themselves."""

import json
import re
import textwrap
from pathlib import Path

from machines import wait_until
from station import cartridge, recordings


def disks_of_the_module(guest):
    return guest.sh("grep -l SoftRMM /sys/block/sd*/device/model | cut -d/ -f4", status=None).split()


def serves(guest, flight):
    disk = wait_until("the module's disk is there", lambda: disks_of_the_module(guest))[0]
    wait_until("it has the flight", lambda: flight.name in guest.sh(f"rmm image list /dev/{disk}", status=None))


def test_the_service_is_a_usb_device_without_root_and_takes_a_fabric_as_the_manual_says(appliance, tmp_path):
    flight = recordings()[0]
    appliance.boot([cartridge(tmp_path / "disk", flight)])
    appliance.sh("systemctl stop rmm; modprobe dummy_hcd; mv /etc/rmm/rmm.toml /etc/rmm/plain.toml")
    # Here the machine is its own laptop, so the module must not take its own disk for a cartridge.
    appliance.sh("echo 'media = \"usb:46f4:0001:CART\"' >/etc/rmm/rmm.toml")
    appliance.sh("echo 'gadget = \"network+disk\"' >>/etc/rmm/rmm.toml")
    for start in (
        "systemctl start rmm",
        "systemctl restart rmm",
        "systemctl kill --signal KILL rmm; sleep 8; systemctl start rmm",
    ):
        appliance.sh(start)
        serves(appliance, flight)
        assert appliance.sh("stat -c %U /proc/$(systemctl show --value -p MainPID rmm)").strip() == "rmm"
        assert json.loads(appliance.sh("cat /run/rmm/ready.json"))["address"] == "10.9.3.2"
    appliance.sh("systemctl stop rmm; [ ! -e /sys/kernel/config/usb_gadget/rmm ] && [ ! -e /run/rmm-gadget ]")

    drop_in = re.search(r"    \[Service\]\n(    .*\n)+", Path("docs/reference/wires.md").read_text())[0]
    appliance.sh("mkdir /etc/systemd/system/rmm.service.d")
    appliance.sh(f"cat >/etc/systemd/system/rmm.service.d/override.conf <<'END'\n{textwrap.dedent(drop_in)}END")
    appliance.sh("sed -i 's/^gadget.*/fabric = \"loopback\"/' /etc/rmm/rmm.toml")
    appliance.sh("systemctl daemon-reload; systemctl start rmm")
    serves(appliance, flight)
    appliance.sh("systemctl stop rmm")
    assert not disks_of_the_module(appliance)
