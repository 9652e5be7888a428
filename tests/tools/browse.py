"""Prints, as JSON, the first web server that python-zeroconf finds by mDNS from the address that is given."""

import json
import queue
import sys

from zeroconf import ServiceBrowser, Zeroconf

KIND = "_http._tcp.local."

names: queue.Queue[str] = queue.Queue()
with Zeroconf(interfaces=[sys.argv[1]]) as zeroconf:
    ServiceBrowser(zeroconf, KIND, handlers=[lambda name, **_: names.put(name)])
    found = zeroconf.get_service_info(KIND, names.get(timeout=20), timeout=10_000)
    assert found, "it was announced, and does not answer"
    addresses, text = sorted(found.parsed_addresses()), found.decoded_properties
    print(json.dumps({"name": found.name, "host": found.server, "port": found.port, "at": addresses, "text": text}))
