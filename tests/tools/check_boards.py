"""check_boards.py ROOT: checks that the card in the folder ROOT has the drivers that each Raspberry Pi needs.

No emulator has a Pi 4's or a Pi 5's ports, so this reads their device trees. It follows each port to all that it
needs, such as buses, clocks, pins and power supplies, and looks for a driver of each. Those on the way to the card's
slot must be in the kernel or in the initramfs.
"""

import re
import struct
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

CARD_SLOT = "card slot"
# For each tree, the names of the ports' nodes. A Pi 3's Ethernet and a Pi 4's USB are found on a bus, by their IDs.
PI_3 = {CARD_SLOT: "mmc@7e202000", "USB": "usb@7e980000", "I2C": "i2c@7e804000", "watchdog": "watchdog@7e100000"}
PI_4 = {**PI_3, CARD_SLOT: "mmc@7e340000", "USB": "usb@0,0", "Ethernet": "ethernet@7d580000"}
PI_5 = {
    CARD_SLOT: "mmc@fff000",
    "USB": "usb@40200000",
    "second USB": "usb@40300000",
    "Ethernet": "ethernet@40100000",
    "I2C": "i2c@40074000",
    "watchdog": "watchdog@7d200000",
}
BOARDS = {
    "bcm2837-rpi-3-b": PI_3,
    "bcm2837-rpi-3-b-plus": PI_3,
    "bcm2711-rpi-4-b": PI_4,
    "bcm2712-rpi-5-b": PI_5,
    "bcm2712-d-rpi-5-b": PI_5,
}
# The drivers that no tree names: of those two ports, of Ethernet transceivers, of USB disks and of the watchdog.
FOUND_BY_ID = "smsc95xx lan78xx xhci_pci xhci_plat_hcd broadcom usb_storage uas sd_mod bcm2835_wdt".split()
# Each property that names other nodes, with the property in which such a node counts the arguments after its name.
REFERENCES = {
    "clocks": "#clock-cells",
    "resets": "#reset-cells",
    "power-domains": "#power-domain-cells",
    "phys": "#phy-cells",
    "mboxes": "#mbox-cells",
    "dmas": "#dma-cells",
    "(.*-)?gpios?": "#gpio-cells",
    "interrupt-parent|msi-parent|phy-handle|firmware|pinctrl-[0-9]|.*-supply": None,
}


@dataclass(eq=False)
class Node:
    name: str
    parent: "Node | None"
    properties: dict[str, bytes] = field(default_factory=dict)

    def cells(self, name: str) -> list[int]:
        return [cell for (cell,) in struct.iter_unpack(">I", self.properties.get(name, b""))]

    def strings(self, name: str) -> list[str]:
        return self.properties.get(name, b"").decode().split("\0")[:-1]


def read_tree(path: Path) -> list[Node]:
    """The nodes of a flattened device tree (Devicetree Specification, chapter 5)."""
    begin_node, end_node, property_token, end = 1, 2, 3, 9
    data = path.read_bytes()
    at, strings = struct.unpack_from(">II", data, 8)
    nodes: list[Node] = []
    current = None
    while (token := struct.unpack_from(">I", data, at)[0]) != end:
        at += 4
        if token == begin_node:
            name = data[at : data.index(0, at)]
            current = Node(name.decode(), current)
            nodes.append(current)
            at += len(name) + 1
        elif token == end_node and current:
            current = current.parent
        elif token == property_token and current:
            length, offset = struct.unpack_from(">II", data, at)
            name = data[strings + offset : data.index(0, strings + offset)]
            current.properties[name.decode()] = data[at + 8 : at + 8 + length]
            at += 8 + length
        at += -at % 4
    return nodes


def suppliers(node: Node, by_handle: dict[int, Node]) -> Iterator[Node]:
    if node.parent:
        yield node.parent
    for pattern, count_name in REFERENCES.items():
        for name in filter(re.compile(pattern).fullmatch, node.properties):
            cells = node.cells(name)
            while cells:
                supplier = by_handle[cells[0]]
                yield supplier
                cells = cells[1 + (supplier.cells(count_name)[0] if count_name else 0) :]


def needs_of(port: Node, nodes: list[Node]) -> list[Node]:
    by_handle = {handle: node for node in nodes for handle in node.cells("phandle")}
    found = [port]
    for node in found:
        for supplier in suppliers(node, by_handle):
            # The older boards' clock controller names the display ports as inputs, and does without them.
            if supplier not in found and not supplier.name.startswith("dsi@"):
                found.append(supplier)
    return found


def module_name(path: str) -> str:
    return Path(path).name.partition(".ko")[0].replace("-", "_")


class Card:
    def __init__(self, root: Path) -> None:
        self.boot = root / "boot/firmware"
        config = (self.boot / "config.txt").read_text()
        kernel, initramfs = (re.findall(rf"^{key}[= ](\S+)", config, re.M)[-1] for key in ("kernel", "initramfs"))
        self.kernel = (self.boot / kernel).read_bytes()
        modules = root / "usr/lib/modules" / kernel.removeprefix("vmlinuz-")
        self.aliases = (modules / "modules.alias").read_text()
        self.built_in = set(map(module_name, (modules / "modules.builtin").read_text().split()))
        self.needs = {}
        for line in (modules / "modules.dep").read_text().splitlines():
            self.needs[module_name(line.partition(":")[0])] = set(map(module_name, line.split()))
        listing = subprocess.check_output(["lsinitramfs", self.boot / initramfs], text=True)
        self.early = {module_name(path) for path in listing.split() if ".ko" in path}
        settings = "".join(path.read_text() for path in (root / "etc/modprobe.d").glob("*.conf"))
        self.banned = set(map(module_name, re.findall(r"^blacklist (\S+)", settings, re.M)))

    def driver_of(self, node: Node) -> str | None:
        """A module's name, "" for a driver in the kernel, or None."""
        for compatible in node.strings("compatible"):
            pattern = rf"of:N\*T\*C{re.escape(compatible)}"
            if ids := re.fullmatch(r"pci([0-9a-f]+),([0-9a-f]+)", compatible):
                pattern = rf"pci:v{int(ids[1], 16):08X}d{int(ids[2], 16):08X}\S*"
            if alias := re.search(rf"^alias {pattern} (\S+)$", self.aliases, re.M):
                return module_name(alias[1])
            if compatible.encode() + b"\0" in self.kernel:
                return ""
        return None

    def fault_of(self, node: Node, is_needed_early: bool) -> str | None:
        if node.strings("status") not in ([], ["okay"]):
            return "is switched off"
        if not node.parent or not node.strings("compatible"):
            return None
        driver = self.driver_of(node)
        if driver is None:
            return f"has no driver for {node.strings('compatible')}"
        if driver in self.banned:
            return f"needs {driver}, which is on the blacklist"
        if driver and is_needed_early and not self.needs[driver] <= self.early:
            return f"needs {driver}, which the initramfs lacks"
        return None


def main() -> int:
    card = Card(Path(sys.argv[1]))
    faults = [f"there is no driver {name}" for name in FOUND_BY_ID if name not in card.needs.keys() | card.built_in]
    for board, ports in BOARDS.items():
        nodes = read_tree(card.boot / f"{board}.dtb")
        for port, name in ports.items():
            [node] = [node for node in nodes if node.name == name]
            needed = needs_of(node, nodes)
            for it in needed:
                if fault := card.fault_of(it, port == CARD_SLOT):
                    faults.append(f"{board}, {port}: {it.name} {fault}")
            modules = sorted({card.driver_of(it) or "" for it in needed} - {""})
            print(f"{board}, {port}: {len(needed)} nodes, with the modules {', '.join(modules) or '(none)'}")
    print("\n".join(faults) or "Every port has its drivers.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
