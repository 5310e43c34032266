"""Reading the files in infra/, with sample values where a deployment would have real ones."""

import json
import re
from functools import cache
from pathlib import Path

import hcl2
import typer
import yaml

from earmark.cli.main import app

TOP = Path(__file__).parents[2]
INFRA = TOP / "infra"
_SAMPLES = {
    "var.project": "sample-project",
    "var.image_tag": "0.3.0",
    **{
        f'google_storage_bucket.kept["{name}"].url': f"gs://{name}"
        for name in ("audio", "catalog", "kept", "uploads", "rescans")
    },
    "google_storage_bucket.temp.url": "gs://temp",
    'google_service_account.account["worker"].email': "worker@example.com",
    "google_artifact_registry_repository.images.repository_id": "earmark",
    "google_compute_subnetwork.workers.name": "earmark",
}


def command_named(name):
    return typer.main.get_command(app).get_command(None, name)


def parse_command(arguments):
    """The parameters that the command line gives its command. Bad usage raises."""
    name, *rest = arguments
    command = command_named(name)
    assert command, f"no command {name}"
    return command.make_context(name, rest).params


def manifests(*names):
    """Those in the named files; by default in the ones that the kustomization applies."""
    paths = (INFRA / "kubernetes" / name for name in names or kustomization()["resources"])
    return [found for path in paths for found in yaml.safe_load_all(path.read_text())]


def kustomization():
    return yaml.safe_load((INFRA / "kubernetes/kustomization.yaml").read_text())


def terraform_text():
    return "\n".join(path.read_text() for path in sorted(INFRA.glob("terraform/*.tf")))


@cache
def terraform():
    options = hcl2.SerializationOptions(with_comments=False)
    return hcl2.loads(terraform_text(), serialization_options=options)


def resources():
    """(type, name, body) of each."""
    return [
        (kind.strip('"'), name.strip('"'), body)
        for block in terraform()["resource"]
        for kind, named in block.items()
        for name, body in named.items()
    ]


def named_values():
    """The locals, and the variables' defaults."""
    found = {f"local.{name}": v for block in terraform()["locals"] for name, v in block.items()}
    for block in terraform()["variable"]:
        for name, body in block.items():
            found["var." + name.strip('"')] = body.get("default")
    return found


def evaluate(value):
    """Knows literals, lists, maps, references, templates and `concat`."""
    if isinstance(value, list):
        return [evaluate(item) for item in value]
    if isinstance(value, dict):
        return {name.strip('"'): evaluate(item) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    if value.startswith('"'):
        return re.sub(r"\$\{(.*?)\}", lambda found: str(_expression(found[1])), value[1:-1])
    return _expression(value[2:-1])


def _expression(text):
    if text.startswith("concat("):
        return [item for part in text[7:-1].split(", ") for item in _expression(part)]
    if text.startswith("["):
        return json.loads(text)
    return _SAMPLES.get(text) or evaluate(named_values()[text])
