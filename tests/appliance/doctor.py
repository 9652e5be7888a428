"""What `rmm doctor` says in a guest."""

import json


def complaints(guest, level="problem"):
    report = json.loads(guest.sh("rmm doctor --json", status=None))
    return "\n".join(f"{it['text']}: {it['remedy']}" for it in report["findings"] if it["level"] == level)


def token(guest):
    return json.loads(guest.sh("rmm doctor --json", status=None))["links"][0].partition("token=")[2]
