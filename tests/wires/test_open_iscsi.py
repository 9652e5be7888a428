"""The part of the first guide that needs the kernel's iSCSI initiator."""

import re
from pathlib import Path


def test_iscsiadm_attaches_the_module_as_the_guide_says(pc):
    guide = Path("docs/guides/first-steps.md").read_text()
    steps = re.findall(r"^\$ sudo (.*)\n((?:[^$`].*\n)*)", guide, re.MULTILINE)
    assert len(steps) == 6
    pc.sh(
        "mkdir -p /etc/iscsi /run/lock/iscsi; touch /etc/iscsi/iscsid.conf; modprobe -a crc32c_generic iscsi_tcp sd_mod"
    )
    pc.sh("echo InitiatorName=iqn.2024-01.example:guest >/etc/iscsi/initiatorname.iscsi; iscsid >/tmp/iscsid.log 2>&1")
    serial = pc.serve("")["serial"]
    for command, shown in steps:
        said = pc.sh(command)
        assert not shown or said.split() == re.sub("[0-9A-F]{12}", serial, shown).split()
        if "--login" in command:
            pc.until("[ -e /dev/sda ]")
    pc.sh("[ ! -e /dev/sda ]")
