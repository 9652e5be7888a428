"""The ordinary events of an appliance's life."""

import json

from doctor import complaints, token
from machines import run, wait_until
from station import (
    SECRET,
    api,
    blank,
    cartridge,
    dot,
    ftp,
    recordings,
    secret_cartridge,
    sha256,
    wait_for_media,
    wait_for_state,
)

NO_DISK = "no USB disk is plugged in"
SLOW = 2_000_000


def disks(key, count):
    """Once each has been looked at."""

    def listed():
        found = api("appliance", token=key)["disks"]
        return found if len(found) == count and all(it["served"] or it["contents"] for it in found) else None

    return wait_until(f"there are {count} disks", listed)


def pull(guest, plug):
    guest.pull(plug)
    return wait_for_media(NO_DISK)


def begin_sanitize():
    assert dot(".SANITIZE") == ""
    wait_until("it is well under way", lambda: (api("status")["progress"] or 0) >= 3)


def test_roots_commands_are_told_of_the_service_and_never_lock_it_out(appliance, tmp_path):
    appliance.boot([secret_cartridge(tmp_path / "a")])
    wait_for_media()
    for command in ("sanitize --yes /dev/sda", "image create --force /dev/sda", "image add /dev/sda /etc/fstab"):
        assert "The rmm service has /dev/sda. `sudo systemctl stop rmm`" in appliance.sh(f"sudo rmm {command}", 1)
    key = token(appliance)
    assert api("appliance/eject", {}, key)["disks"][0]["ejected"]
    appliance.sh("sudo rmm sanitize --yes /dev/sda; sudo rmm verify /dev/sda")
    assert "is ejected" in api("status")["media"]["why_not"]
    assert "error" not in api("appliance/choose", {"id": disks(key, 1)[0]["id"]}, key)
    assert dot(".STATUS") == "S 12 00 00" and "run-0001-pass.pdf" in api("reports", token=key)["files"]

    # The service has never met this disk, so root makes its folder.
    api("appliance/eject", {}, key)
    appliance.plug(blank(tmp_path / "b", 16), "NEW")
    wait_for_media("/dev/sdb holds no volume")
    appliance.sh("sudo rmm sanitize --yes /dev/sdb")
    wait_for_state(12)
    assert complaints(appliance) == "" and appliance.sh("systemctl show --value -p NRestarts rmm") == "0"

    appliance.sh("chown -R root: /var/lib/rmm/disk-NEW")
    assert "Run `sudo chown -R rmm: /var/lib/rmm/disk-NEW`" in complaints(appliance)
    appliance.sh("systemctl restart rmm")
    wait_for_state(12)


def test_a_disk_with_a_partition_table_is_served_and_a_disk_of_the_systems_is_not(appliance, tmp_path):
    flight, disk = recordings()[0], blank(tmp_path / "partitioned")
    run("sgdisk", "--new", "1:2048:+24M", disk)
    inner = cartridge(tmp_path / "inner", flight, mib=24)
    run("dd", f"if={inner}", f"of={disk}", "bs=1M", "seek=1", "conv=notrunc")
    [plug] = appliance.boot([disk])
    wait_for_media()
    assert ftp(flight.name) == flight.read_bytes()
    pull(appliance, plug)

    plug, key = appliance.plug(cartridge(tmp_path / "plain", flight), "PLAIN"), token(appliance)
    wait_for_media()
    appliance.sh("systemctl stop rmm; echo ,,L | sfdisk --quiet --label gpt /dev/sda; udevadm settle")
    appliance.sh("systemctl start rmm")
    before, why = sha256(tmp_path / "plain"), wait_for_media("/dev/sda holds no volume")["media"]["why_not"]
    assert why in complaints(appliance) and why in appliance.sh("journalctl -u rmm -o cat")
    assert "error" not in api("appliance/choose", {"id": disks(key, 1)[0]["id"]}, key)
    assert sha256(tmp_path / "plain") == before
    assert appliance.sh("stat -c %G:%a /dev/sda1") == "rmm:640"
    assert api("format", {"ticket": api("status")["media"]["ticket"], "name": "AGAIN"}, key) == {"name": "AGAIN"}
    assert b"EFI PART" not in (tmp_path / "plain").read_bytes()
    pull(appliance, plug)

    system = blank(tmp_path / "system")
    run("mke2fs", "-q", "-t", "ext4", "-E", "offset=1048576", "-L", "home", system, "24M")
    run("sgdisk", "--new", "1:2048:+24M", system)
    appliance.sh("echo 'LABEL=home /srv ext4 noauto 0 0' >>/etc/fstab")
    before = sha256(system)
    appliance.plug(system, "SYSTEM")
    wait_for_media("Permission denied")
    assert appliance.sh("udevadm settle; stat -c %G /dev/sda /dev/sda1").split() == ["disk", "disk"]
    assert "/dev/sda is mounted, or in /etc/fstab" in appliance.sh("rmm doctor", 1)
    assert "Permission denied" in api("appliance/choose", {"id": disks(key, 1)[0]["id"]}, key)["error"]
    assert sha256(system) == before


def test_a_pass_is_shown_only_for_its_own_disk_whatever_serial_the_others_have(appliance, tmp_path):
    appliance.boot()
    wait_for_media(NO_DISK)
    key = token(appliance)
    for serial in ("TWIN", ""):
        first, second = (secret_cartridge(tmp_path / f"{name}{serial}") for name in "ab")
        before, plug = sha256(second), appliance.plug(first, serial)
        ticket = wait_for_media()["media"]["ticket"]
        assert disks(key, 1)[0]["serial"] == (serial or None)
        pull(appliance, plug)
        plug = appliance.plug(second, serial)
        wait_for_media()
        for order in ("sanitize", "format"):
            assert "nothing was done" in api(order, {"ticket": ticket}, key)["error"]
        pull(appliance, plug)

        # A run that is cut off does not go on with the twin.
        plug = appliance.plug(first, serial, SLOW)
        wait_for_media()
        begin_sanitize()
        pull(appliance, plug)
        plug = appliance.plug(second, serial)
        wait_for_media("closed until a sanitize has passed: the unfinished sanitize in the state folder is of another")
        pull(appliance, plug)
        plug = appliance.plug(first, serial)
        wait_for_state(12)
        assert pull(appliance, plug)["state"] == 1 and dot(".STATUS").startswith("S 01")
        plug = appliance.plug(second, serial)
        assert wait_for_media()["state"] == 1 and dot(".STATUS").startswith("S 01")
        assert SECRET in ftp(f"b{serial}-secret") and SECRET not in first.read_bytes()
        pull(appliance, plug)
        assert sha256(second) == before
    assert len(api("archive", token=key)["disks"]) == 2


def test_of_two_disks_neither_is_guessed_and_the_choice_outlasts_a_restart(appliance, tmp_path):
    a, b = secret_cartridge(tmp_path / "a"), secret_cartridge(tmp_path / "b")
    for serials, after_restart in ((["TWIN", "TWIN"], "hold a volume"), (["A", "B"], None)):
        appliance.boot([a, serials[0]], [b, serials[1]])
        wait_until("both are there", lambda: appliance.sh("udevadm settle; echo /dev/sd?") == "/dev/sda /dev/sdb")
        appliance.sh("systemctl restart rmm")
        wait_for_media("hold a volume; choose one on the front panel")
        key = token(appliance)
        for name in "ab":
            chosen = next(it for it in disks(key, 2) if it["contents"].startswith(f'volume "{name}"'))
            api("appliance/choose", {"id": chosen["id"]}, key)
            assert wait_until("it serves", ftp).split() == [f"{name}-secret".encode()]
        appliance.sh("systemctl restart rmm")
        wait_for_media(after_restart)
        assert after_restart or ftp().split() == [b"b-secret"]
        appliance.power_off()


def test_a_read_only_root_serves_what_is_safe_and_an_overlay_forgets_no_sanitize(appliance, tmp_path):
    disk = secret_cartridge(tmp_path / "a")
    appliance.boot()
    appliance.sh("sed -i s/defaults/ro/ /etc/fstab")
    appliance.power_off()
    before = sha256(disk)
    appliance.boot([disk])
    status = wait_for_media()
    assert status["media"]["read_only"] and "cannot be written" in status["state_warning"]
    assert SECRET in ftp("a-secret") and dot(".SANITIZE").startswith("E") and sha256(disk) == before
    assert "/var/lib/rmm cannot be written" in complaints(appliance)
    assert appliance.sh("systemctl show --value -p NRestarts rmm") == "0"
    appliance.sh("mount -o remount,rw /; sed -i 's/ ro / defaults /' /etc/fstab")
    appliance.power_off()

    appliance.boot([disk, "CART", SLOW], kernel="overlayroot=tmpfs")
    assert "a restart may forget" in wait_for_media()["state_warning"]
    assert "on an overlay" in complaints(appliance)
    begin_sanitize()
    appliance.cut_power()
    assert SECRET in disk.read_bytes()
    appliance.boot([disk], kernel="overlayroot=tmpfs")
    wait_for_media("its run is not in this state folder")
    assert ftp("a-secret") is None and dot(".SANITIZE") == ""
    wait_for_state(12)
    assert SECRET not in disk.read_bytes()


def test_clocks_that_are_missing_unset_or_jump_are_named(appliance, tmp_path):
    disk, set_key = (
        secret_cartridge(tmp_path / "a"),
        "sed -i 's|^\\[clock\\]|&\\nsource = \"/dev/rtc0\"|' /etc/rmm/rmm.toml",
    )
    appliance.boot([disk, "CART", 3 * SLOW], kernel="initcall_blacklist=cmos_init")
    wait_for_media()
    key = token(appliance)
    assert "neither a hardware clock nor a time server" in complaints(appliance, "warning")
    assert api("appliance/clock", {"time": "2031-05-06T07:08:00Z"}, key)["time"].startswith("2031-05-06T07:08")
    begin_sanitize()
    assert "a job is running" in api("appliance/clock", {"time": "2032-01-01T00:00:00Z"}, key)["error"]
    assert "busy" in api("appliance/eject", {}, key)["error"] and "busy" in api("appliance/shutdown", {}, key)["error"]
    appliance.sh("date --set 2030-01-01")
    wait_for_state(12)
    report = json.dumps(api("reports/run-0001-pass.json", token=key))
    assert '"clock_was_unset": true' in report and '"clock_jumped": true' in report
    assert "not to be trusted" in appliance.sh("grep -o 'clock jumped[^<]*' /var/lib/rmm/*/reports/*pass.html")

    assert "this machine has no such clock" in appliance.sh(f"{set_key}; systemctl restart rmm || journalctl -u rmm")
    assert "this machine has no clock /dev/rtc0" in complaints(appliance)
    # The time client would start the next boot from the wrong time that it has seen.
    appliance.sh("systemctl stop systemd-timesyncd; rm /var/lib/systemd/timesync/clock")
    appliance.power_off()
    appliance.boot([disk])
    wait_for_media()
    assert complaints(appliance) + complaints(appliance, "warning") == ""
    said = appliance.sh("chmod 600 /dev/rtc0; systemctl restart rmm || journalctl -b -u rmm")
    assert "it is there, but this user may not read it" in said
    assert "Run `sudo udevadm trigger /dev/rtc0`" in complaints(appliance)
    appliance.sh("udevadm trigger --settle /dev/rtc0; systemctl restart rmm")


def test_the_static_address_holds_with_no_disk_and_with_any(appliance, tmp_path):
    appliance.boot()
    wait_for_media(NO_DISK)
    assert dot(".RMMIP 192.0.2.77/24") == "RMMIP 192.0.2.77/24"
    appliance.cut_power()
    appliance.boot()
    wait_for_media(NO_DISK)
    assert dot(".RMMIP") == "RMMIP 192.0.2.77/24"
    appliance.plug(cartridge(tmp_path / "a"))
    wait_for_media()
    assert wait_until("Telnet is back", lambda: dot(".RMMIP")) == "RMMIP 192.0.2.77/24"
    appliance.sh("sed -i '1i allow = [\"192.0.2.1\"]' /etc/rmm/rmm.toml; systemctl restart rmm")
    wait_for_media()
    assert complaints(appliance) == ""


def test_the_services_commands_reach_the_drive_through_the_helper_alone(appliance, tmp_path):
    appliance.boot([cartridge(tmp_path / "a", mib=4)])
    wait_for_media()
    key = token(appliance)

    def why_not_purged(run_number):
        api("sanitize", {"ticket": api("status")["media"]["ticket"], "drive_erase": True}, key)
        name = f"run-{run_number:04}-pass.json"
        wait_until("it has passed", lambda: name in api("reports", token=key)["files"], 300)
        wait_for_state(12)
        return api(f"reports/{name}", token=key)["purge"]["unavailable"]

    assert why_not_purged(1) == "its USB bridge lets no ATA or NVMe command through"
    appliance.sh("systemctl stop rmm-drive.socket")
    assert why_not_purged(2) == "only root may send commands to the drive"
