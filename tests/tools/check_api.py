"""Checks a module's OpenAPI file and its replies, then prints its metrics: check_api.py URL TOKEN."""

import json
import sys
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

# All but the first five are refused, and change nothing.
BODIES = {
    "/api/command": {"command": ".STATUS"},
    "/api/discretes": {"enable": False},
    "/api/faults": {"seed": 1},
    "/api/scenario": {"steps": [{"at": 0}]},
    "/api/faults/block": {"id": 1},
    "/api/discretes/press": {"switch": "erase", "ticket": "stale"},
    "/api/qualify": {"question": 1, "answer": "skip"},
    "/api/format": {"ticket": "stale"},
    "/api/sanitize": {"ticket": "stale"},
    "/api/accept": {"ticket": "stale", "operator": "A", "blocks": [{"id": 1}]},
    "/api/verify": {"ticket": "stale"},
    "/api/appliance/choose": {"id": "none"},
    "/api/appliance/eject": {},
    "/api/appliance/clock": {"time": "2030-01-01T00:00:00Z"},
    "/api/appliance/shutdown": {},
}


def fetch(path: str, body: object = None, method: str = "get") -> str:
    data = None if body is None else json.dumps(body).encode()
    request = Request(sys.argv[1] + path, data, {"Authorization": f"Bearer {sys.argv[2]}"}, method=method.upper())
    with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
        return str(response.read().decode())


def main() -> None:
    description = json.loads(fetch("/api/openapi.json"))
    validate(description)

    def check(reference: str, text: str) -> None:
        value, schema = json.loads(text), description["components"]["schemas"][reference.rsplit("/")[-1]]
        Draft202012Validator({"$ref": reference, "components": description["components"]}).validate(value)
        if undescribed := value.keys() - schema["properties"].keys():
            raise ValueError(f"{reference} lacks {undescribed}")

    for path, methods in description["paths"].items():
        for method in sorted(methods.keys() - {"delete"}):
            success = methods[method]["responses"].get("200") or methods[method]["responses"]["202"]
            if schema := success["content"].get("application/json", {}).get("schema"):
                try:
                    name = "b?dry_run_size=1" if method == "put" else "a"
                    body = BODIES[path] if method == "post" else None
                    check(schema["$ref"], fetch(path.replace("{name}", name), body, method))
                except HTTPError as error:
                    if error.code != 409:
                        raise
                    check("#/components/schemas/Error", error.read().decode())
    for line in fetch("/api/transcript").splitlines():
        check("#/components/schemas/Event", line)
    samples = [sample for family in text_string_to_metric_families(fetch("/metrics")) for sample in family.samples]
    print(json.dumps({" ".join([sample.name, *sample.labels.values()]): sample.value for sample in samples}))


if __name__ == "__main__":
    main()
