"""USB device mode on dummy_hcd. The laptop's end of the link is in a network namespace of its own."""

import pytest
from station import recordings

GADGET = "/sys/kernel/config/usb_gadget/rmm"
PORT = "/sys/bus/usb/devices/1-0:1.0/usb1-port1"
LAPTOP = "nsenter -n -t $(cat /tmp/laptop)"
FTP = f"{LAPTOP} curl -sS ftp://IRIG%3ACH10:RMM%3AFTP@10.9.3.2:921"
TAKE_LEASE = '#!/bin/sh\n[ "$1" != bound ] || { ip address add $ip/$mask dev $interface; env >/tmp/lease; }'


@pytest.fixture
def board(pc):
    assert "no USB device port" in pc.sh("rmm serve --gadget network", status=1)
    pc.sh("modprobe -a dummy_hcd cdc_ncm usb_storage sd_mod sg")
    pc.sh("unshare -n sleep 9999 >/dev/null 2>&1 & echo $! >/tmp/laptop")
    pc.sh(f"echo '{TAKE_LEASE}' >/bin/lease; chmod +x /bin/lease")
    return pc


def plug_in(board):
    """Does what a laptop does by itself, with BusyBox's DHCP client."""
    port = "/sys/bus/usb/drivers/cdc_ncm/*/net/*"
    board.until(f"ls -d {port}")
    name = board.sh(f"basename {port}")
    board.sh(f"ip link set {name} netns $(cat /tmp/laptop); {LAPTOP} ip link set {name} up")
    board.sh(f"{LAPTOP} udhcpc -i {name} -s /bin/lease -n -q -t 10")
    return dict(line.split("=", 1) for line in board.sh("cat /tmp/lease").splitlines())


def dot(board, command):
    return board.sh(f"printf '%s\\r\\n' '{command}' | {LAPTOP} nc 10.9.3.2 923").strip("*\r\n")


def test_a_laptop_gets_an_address_and_downloads(board, real_sums):
    pid = board.serve("/tmp/v.img --gadget network")["pid"]
    lease = plug_in(board)
    assert (lease["ip"], lease["subnet"]) == ("10.9.3.1", "255.255.255.252") and not {"router", "dns"} & set(lease)
    assert {board.sh(f"{FTP}/{path.name} | sha256sum").split()[0] for path in recordings()} == real_sums
    assert "RMM" in board.sh(f"{LAPTOP} curl -fsS 10.9.3.2:8923/api/status; ! ls /dev/sd*")
    assert "another rmm" in board.sh("rmm serve --gadget network", status=1)

    dot(board, ".RMMIP 192.168.7.5")
    dot(board, ".RESET")
    board.until("grep -q 192.168.7.5 /tmp/rmm.json")
    board.sh(f"{LAPTOP} udhcpc -i {lease['interface']} -s /bin/lease -n -q -t 10; {LAPTOP} ping -c 1 192.168.7.5")
    board.sh(f"kill -9 {pid}")
    board.until(f"[ ! -e {GADGET} ] && ! ls /sys/bus/usb/drivers/cdc_ncm/*:*", 20)


def test_the_disk_is_read_only_and_closes_for_a_sanitize(board, real_sums):
    board.serve("/tmp/v.img --gadget network+disk")
    plug_in(board)
    board.until("[ -e /dev/sda ]")
    assert board.sums("/dev/sda") == real_sums and board.sh("cat /sys/block/sda/ro") == "1"
    board.sh("cp /tmp/v.img /tmp/before")
    for command in ("-s 512 -i /bin/rmm /dev/sg0 2a 00 00 00 00 01 00 00 01 00", "/dev/sg0 04 00 00 00 00 00"):
        assert "Write protected" in board.sh(f"sg_raw {command}", status=7)
    assert "Data protect" in board.sh("sg_sanitize --quick --overwrite --zero /dev/sg0", status=7)
    # After a phase error the host resets the port, and so the link.
    assert "DID_ERROR" in board.sh("sg_raw -r 512 /dev/sg0 28 00 00 00 00 00 00 00 02 00", status=99)
    plug_in(board)
    board.until("sg_turs /dev/sg0")
    board.is_same("/dev/sda", "/tmp/before")

    board.sh("sg_start --eject /dev/sg0; ! sg_turs /dev/sg0")
    assert ".c10" in dot(board, ".FILES")
    board.sh("sg_start --load /dev/sg0; sg_turs /dev/sg0")

    dot(board, ".DECLASSIFY")
    assert "sanitize in progress" in board.sh("sg_raw -r 512 /dev/sg0 28 00 00 00 00 02 00 00 01 00", status=2)
    board.until("sg_turs /dev/sg0", 200)
    assert not board.sums("/dev/sda") & real_sums
    board.stop()
    board.sh(f"[ ! -e {GADGET} ] && [ ! -e /run/rmm-gadget ]")


def test_the_link_and_the_disk_come_back_with_the_cable(board):
    board.serve("/tmp/v.img --gadget network+disk")
    for _ in range(2):
        plug_in(board)
        board.until("[ -e /dev/sd? ]")
        board.is_same("$(ls /dev/sd?)", "/tmp/v.img")
        assert dot(board, ".STATUS") == "S 01 00 00"
        board.sh("dd if=$(ls /dev/sd?) of=/dev/null bs=64k iflag=direct >/dev/null 2>&1 &")
        board.sh(f"echo 1 >{PORT}/disable")
        board.until("[ ! -e /dev/sd? ]")
        board.sh(f"echo 0 >{PORT}/disable")
