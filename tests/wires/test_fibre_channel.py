"""Linux's own Fibre Channel initiator, over FCoE in VN2VN mode on veth pairs."""

from guests import BACKSTORES

# BusyBox's own ip cannot name a peer.
LINK = "/bin/ip link add {0} type veth peer name {1}; ip link set {0} mtu 2500 up; ip link set {1} mtu 2500 up"


def log_in(pc, interface):
    """Gives the host's port name and its number."""
    pc.sh(f"modprobe -a fcoe sd_mod sg; echo {interface} >/sys/bus/fcoe/ctlr_create")
    pc.sh(f"cd /sys/class/net/{interface}/ctlr_*; echo vn2vn >mode; echo 1 >enabled")
    host = pc.sh(f"cd /sys/class/net/{interface}/ctlr_*; ls -d host*")
    digits = pc.sh(f"cat /sys/class/fc_host/{host}/port_name")[2:]
    return ":".join(digits[n : n + 2] for n in range(0, 16, 2)), host[4:]


def units(pc, host):
    """The device files of a host's disk and processor device."""
    disk, processor = (f"/sys/class/scsi_device/{host}:*:{it}/*" for it in ("0/device/block", "1/device/scsi_generic"))
    pc.until(f"ls -d {disk} {processor}", 120)
    return [f"/dev/{name}" for name in pc.sh(f"basename {disk}; basename {processor}").split()]


def test_linux_logs_in_and_reads_every_recording(pc, real_sums):
    pc.sh(LINK.format("module", "station"))
    ready = pc.serve("/tmp/v.img --fabric fc:module")
    name, host = log_in(pc, "station")
    disk, processor = units(pc, host)
    assert pc.sums(disk) == real_sums
    pc.is_same(disk, "/tmp/v.img")
    assert ready["fabrics"][0]["port"].replace(":", "") in pc.sh(
        f"cat /sys/class/fc_remote_ports/rport-{host}:*/port_name"
    )
    assert pc.dot_over_scsi(processor, ".STATUS") == "S 01 00 00\r\n*"
    pc.sh(f"head -c 300000 /dev/urandom >/tmp/new; rmm image add {disk} /tmp/new")
    pc.sh("curl -sS ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:921/new | cmp - /tmp/new")
    assert pc.sessions() == [("fc", name)]

    pc.sh(f"kill -9 {ready['pid']}")
    pc.until(f"[ ! -e {BACKSTORES} ] && ! ls -d /sys/class/net/module/ctlr_*")
    pc.serve("/tmp/v.img --fabric fc:module")
    again = f"/dev/$(basename /sys/class/scsi_device/{host}:*:0/device/block/*)"
    pc.until(
        f"dd if={again} bs=1M iflag=direct | cmp - /tmp/v.img",
        120,
    )
    pc.stop()
    pc.sh(f"[ ! -e {BACKSTORES} ] && ! ls -d /sys/class/net/module/ctlr_* /sys/kernel/config/target/fc")


def test_each_host_has_a_session_of_its_own_which_ends_when_it_leaves(pc):
    pc.sh("ip link add switch type bridge; ip link set switch up")
    for end in ("module", "one", "two"):
        pc.sh(LINK.format(end, f"to-{end}") + f"; ip link set to-{end} master switch")
    _, host = log_in(pc, "one")
    pc.serve("/tmp/v.img --fabric fc:module")
    first, asker = units(pc, host)
    _, host = log_in(pc, "two")
    second, other = units(pc, host)
    pc.until(f"sg_turs {first} && sg_turs {second}")

    pc.sh(f"printf '.FILES\\r\\n' | sg_raw -s 8 {asker} 0a 00 00 00 08 00")
    assert pc.dot_over_scsi(other, ".STATUS") == "S 01 00 00\r\n*"
    assert ".c10" in pc.sh(f"sg_raw -r 4096 -b {asker} 08 00 00 10 00 00")

    pc.sh(f"sg_raw {first} 16 00 00 00 00 00")
    assert "Reservation" in pc.sh(f"sg_raw -r 512 {second} 28 00 00 00 00 01 00 00 01 00", status=24)
    pc.sh("echo one >/sys/bus/fcoe/ctlr_destroy")
    pc.until(f"sg_raw -r 512 {second} 28 00 00 00 00 01 00 00 01 00", 120)


def test_only_the_hosts_that_are_named_get_units(pc):
    pc.sh(LINK.format("module", "station"))
    name, _ = log_in(pc, "station")
    pc.serve("/tmp/v.img --fabric fc:module", 'fc_hosts = ["21:00:00:24:ff:31:4c:48"]')
    pc.until(f"grep -q '{name} gets no units' /tmp/rmm.log")
    pc.sh("! ls /dev/sd*")
    pc.stop()
    pc.sh("echo station >/sys/bus/fcoe/ctlr_destroy")
    pc.serve("/tmp/v.img --fabric fc:module", f'fc_hosts = ["{name}"]')
    _, host = log_in(pc, "station")
    pc.is_same(units(pc, host)[0], "/tmp/v.img")
    assert "must log in again" not in pc.sh("cat /tmp/rmm.log")
