"""The loopback fabric, under Linux's own disk driver, sg3-utils and libiscsi."""

import re

from guests import BACKSTORES

NOTHING_IS_LEFT = f"[ ! -e {BACKSTORES} ] && [ ! -e /sys/kernel/config/target/loopback ] && ! ls /dev/sd* /dev/uio*"


def serve(pc, arguments="/tmp/v.img"):
    ready = pc.serve(f"{arguments} --fabric loopback")
    return ready["fabrics"][0]["disk"], ready["fabrics"][0]["processor"], ready["pid"]


def generic_of(pc, disk):
    return "/dev/" + pc.sh(f"ls /sys/block/{disk[5:]}/device/scsi_generic")


def read_for_ever(pc, disk):
    reader = f"while dd if={disk} of=/dev/null bs=64k iflag=direct; do touch /tmp/reading; done; touch /tmp/ended"
    pc.sh(f"rm -f /tmp/reading /tmp/ended; ({reader}) >/tmp/reader.log 2>&1 &")
    pc.until("[ -e /tmp/reading ]")


def test_the_volume_is_a_local_disk_and_takes_dot_commands(pc, real_sums):
    disk, processor, _ = serve(pc)
    assert f"The volume is {disk} here, and {processor} takes dot commands." in pc.sh("cat /tmp/rmm.log")
    assert pc.sums(disk) == real_sums
    pc.is_same(disk, "/tmp/v.img")
    assert "Peripheral device type: processor" in pc.sh(f"sg_inq {processor}")
    assert sorted(pc.sh(f"sg_luns -q {disk}").split()) == ["0000000000000000", "0001000000000000"]
    assert pc.dot_over_scsi(processor, ".STATUS") == "S 01 00 00\r\n*"
    assert pc.dot_over_scsi(processor, ".FILES") == pc.dot(".FILES") + "\r\n*"

    pc.sh(f"head -c 3000000 /dev/urandom >/tmp/new; rmm image add {disk} /tmp/new")
    pc.sh("curl -sS ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:921/new | cmp - /tmp/new")
    assert pc.sessions() == [("loopback", "this machine")]
    pc.stop()
    pc.sh(NOTHING_IS_LEFT)
    pc.sh("grep loopback /tmp/rmm.jsonl | grep .FILES && grep loopback /tmp/rmm.jsonl | grep -q 'WRITE(10)'")


def test_a_buffer_that_does_not_fit_its_command_is_never_good_and_holds_nothing_old(pc):
    disk, processor, _ = serve(pc)
    assert "Illegal Request" in pc.sh(f"sg_raw -r 512 {disk} 28 00 00 00 00 00 00 00 02 00", status=5)
    # A SEND that asks for data finds a buffer in which the last reply was.
    assert ".ERASE" in pc.dot_over_scsi(processor, ".HELP")
    pc.sh(f"sg_raw -r 2048 {processor} 0a 00 00 08 00 00; sg_raw -r 4096 -o /tmp/reply {processor} 08 00 00 10 00 00")
    assert pc.sh("wc -l </tmp/reply") in ("0", "1") and ".c10" in pc.dot(".FILES")

    # So does a WRITE, after a flight was read through it and then erased.
    pc.sh(f"dd if={disk} of=/dev/null bs=1M count=2 iflag=direct")
    pc.dot(".ERASE")
    pc.wait_for_state(1)
    pc.until(f"sg_turs {disk}")
    pc.sh(f"sg_raw -r 1048576 {disk} 2a 00 00 00 40 00 00 08 00 00")
    assert pc.sh("dd if=/tmp/v.img bs=1M skip=8 count=1 2>/dev/null | tr -d '\\0' | wc -c") == "0"


def test_libiscsis_suite_has_no_failure(pc):
    disk, _, _ = serve(pc)
    # Linux's disk driver locks the medium in while its own device file is open, and the suite ejects it.
    said = pc.sh(f"iscsi-test-cu -d -t SCSI {generic_of(pc, disk)}", status=None)
    failed, passed = [], 0
    for group in said.split("Run Summary:")[0].split("\nSuite: ")[1:]:
        for test in group.split("\n  Test: ")[1:]:
            if "\nFAILED\n" in test or "...FAILED\n" in test:
                failed.append(f"{group.split()[0]}.{test}")
            else:
                passed += "[SKIPPED]" not in test.split("passed")[0]
    print(f"passes {passed}, failures {len(failed)}", *failed, sep="\n")
    assert int(re.search(r"tests +\d+ +\d+ +\d+ +(\d+)", said)[1]) == len(failed)
    assert not failed and passed >= 100


def test_a_sanitize_closes_the_disk_at_once(pc, real_sums):
    disk, processor, _ = serve(pc)
    read_for_ever(pc, disk)
    # In one command, so that the read is the next thing that happens.
    ask = f"printf '.DECLASSIFY\\r\\n' | sg_raw -s 13 {processor} 0a 00 00 00 0d 00"
    said = pc.sh(f"{ask}; sg_raw -r 512 {disk} 28 00 00 00 00 02 00 00 01 00", status=2)
    assert "sanitize in progress" in said
    pc.until("[ -e /tmp/ended ]")
    assert "Input/output error" in pc.sh("cat /tmp/reader.log")
    pc.wait_for_state(12)
    pc.until(f"sg_turs {disk}")
    assert not pc.sums(disk) & real_sums


def test_a_host_that_waits_for_its_sanitize_is_told_the_truth(pc):
    pc.sh("rmm image create /tmp/small.img --size 2MiB")
    disk, _, _ = serve(pc, "/tmp/small.img")
    pc.sh(f"sg_sanitize --quick --wait --overwrite --zero {disk}")
    assert pc.dot(".STATUS") == "S 12 00 00"


def test_faults_resets_and_locks_reach_it(pc):
    disk, _, _ = serve(pc)
    pc.api("faults", {"pulled": True})
    assert "Medium not present" in pc.sh(f"sg_raw {disk} 00 00 00 00 00 00", status=None)
    pc.api("faults", {"pulled": False})
    pc.until(f"sg_turs {disk}")
    pc.is_same(disk, "/tmp/v.img")

    generic = generic_of(pc, disk)
    pc.sh(f"sg_prevent {generic}")
    assert pc.dot(".DISMOUNT").startswith("E")
    pc.sh(f"sg_reset --device {generic}")
    assert pc.dot(".DISMOUNT") == "" and pc.dot(".MOUNT") == ""

    pc.until(f"sg_turs {disk}")
    pc.dot(".RESET")
    pc.until(f"sg_raw {generic} 00 00 00 00 00 00 2>&1 | grep -q 'Power on, reset'")
    pc.is_same(disk, "/tmp/v.img")


def test_a_kill_ends_a_reader_and_leaves_nothing(pc):
    disk, _, pid = serve(pc)
    read_for_ever(pc, disk)
    pc.sh(f"kill -9 {pid}")
    pc.until(f"[ -e /tmp/ended ] && {NOTHING_IS_LEFT}", 20)


def test_after_a_kill_of_the_guardian_too_the_kernel_ends_a_reader_and_the_next_start_tidies_up(pc):
    for waits_for_the_kernel in (True, False):
        disk, _, pid = serve(pc)
        read_for_ever(pc, disk)
        pc.sh(f"kill -9 $(cat /proc/{pid}/task/{pid}/children) {pid}; cut -d. -f1 /proc/uptime")
        if waits_for_the_kernel:
            pc.until("[ -e /tmp/ended ]", 400)
        pc.sh(f"cut -d. -f1 /proc/uptime; ls {BACKSTORES}/rmm+loopback*")
    disk, _, _ = serve(pc)
    pc.until("[ -e /tmp/ended ]", 5)
    assert "which a killed rmm has left" in pc.sh("cat /tmp/rmm.log")
    pc.is_same(disk, "/tmp/v.img")
    pc.stop()
    pc.sh(NOTHING_IS_LEFT)


def test_what_is_anothers_stays_and_what_is_missing_is_named(pc):
    free = "--telnet-port 0 --ftp-port 0 --iscsi-port 0 --slp-port 0 --http-port 0"
    pc.sh("mv $(find /lib/modules -name tcm_loop.ko) /tmp/; true")
    assert "kernel module tcm_loop is needed" in pc.sh(f"rmm serve {free} --fabric loopback", status=1)
    pc.sh("insmod /tmp/tcm_loop.ko; mkdir -p /sys/kernel/config/target/loopback/naa.3000000000000001")
    assert "another program" in pc.sh(f"rmm serve {free} --fabric loopback:3000000000000001", status=1)
    assert "no Fibre Channel port" in pc.sh(f"rmm serve {free} --fabric fc", status=1)

    first = pc.serve("/tmp/v.img --fabric loopback:3000000000000002")["fabrics"][0]
    assert "another rmm" in pc.sh(f"rmm serve {free} --fabric loopback:3000000000000002", status=1)
    second = pc.serve(f"{free} --fabric loopback --fabric sbp", name="second")["fabrics"]
    assert second[0]["disk"] != first["disk"] and "no IEEE 1394 controller" in pc.sh("cat /tmp/second.log")
    assert pc.sh("cd /sys/kernel/config/target/sbp/*/tpgt_1; cat enable; ls lun").split() == ["1", "lun_0", "lun_1"]
    pc.stop("second")
    pc.is_same(first["disk"], "/tmp/v.img")
    pc.stop()
    pc.sh(f"[ ! -e {BACKSTORES} ]; rmdir /sys/kernel/config/target/loopback/naa.3000000000000001")
