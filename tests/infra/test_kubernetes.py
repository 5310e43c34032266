import re

import kubernetes_validate
import pytest

from earmark.catalog.format.track_keys import Part
from earmark.lookup.service.settings import ServiceLimits
from earmark.lookup.service.web import lookups
from earmark.storage.capacity import DRIVER_BYTES, WORKER_BYTES
from support.infra import kustomization, manifests, parse_command

MANIFESTS, IN_PARTS = (
    {(found["kind"], found["metadata"]["name"]): found for found in recipe}
    for recipe in (manifests(), manifests("nodes.yaml"))
)
LOOKUP = MANIFESTS["Deployment", "earmark-lookup"]["spec"]["template"]
FRONT = IN_PARTS["Deployment", "earmark-lookup"]["spec"]["template"]
NODES = IN_PARTS["StatefulSet", "earmark-node"]["spec"]
NIGHTLY = MANIFESTS["CronJob", "earmark-nightly"]["spec"]["jobTemplate"]["spec"]["template"]


def command_of(container, ordinal=0):
    (config,) = kustomization()["configMapGenerator"]
    assert container["envFrom"] == [{"configMapRef": {"name": config["name"]}}]
    values = dict(literal.split("=", 1) for literal in config["literals"])
    for variable in container.get("env", []):
        if "apps.kubernetes.io/pod-index" in str(variable):
            values[variable["name"]] = str(ordinal)
    arguments = [re.sub(r"\$\((\w+)\)", lambda m: values[m[1]], a) for a in container["args"]]
    return parse_command(arguments)


@pytest.mark.parametrize(
    "manifest",
    [*MANIFESTS.values(), *IN_PARTS.values()],
    ids=lambda found: f"{found['kind']}/{found['metadata']['name']}",
)
def test_manifests_fit_the_schema(manifest):
    assert kubernetes_validate.validate(manifest, "1.31", strict=True) == "1.31"


def test_the_schema_check_notices_a_misspelt_field():
    misspelt = {**MANIFESTS["Service", "earmark-lookup"], "spec": {"port": []}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, "1.31", strict=True)


@pytest.mark.parametrize(
    ("recipe", "template"),
    [(MANIFESTS, LOOKUP), (MANIFESTS, NIGHTLY), (IN_PARTS, FRONT), (IN_PARTS, NODES["template"])],
    ids=["lookup", "nightly", "front", "node"],
)
def test_containers_are_confined_and_their_commands_parse(recipe, template):
    pod = template["spec"]
    cache = [{"name": "cache", "mountPath": "/cache"}] if template is NODES["template"] else []
    assert pod["securityContext"]["runAsNonRoot"]
    assert ("ServiceAccount", pod["serviceAccountName"]) in recipe
    for container in pod["containers"] + pod.get("initContainers", []):
        assert command_of(container)["catalog"].endswith("-catalog")
        assert container["image"] == kustomization()["images"][0]["name"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["volumeMounts"] == [{"name": "tmp", "mountPath": "/tmp"}, *cache]


@pytest.mark.parametrize(
    ("service", "template"),
    [
        (MANIFESTS["Service", "earmark-lookup"]["spec"], LOOKUP),
        (IN_PARTS["Service", "earmark-lookup"]["spec"], FRONT),
        (IN_PARTS["Service", "earmark-node"]["spec"], NODES["template"]),
    ],
    ids=["lookup", "front", "node"],
)
def test_the_service_and_the_probes_reach_the_server(service, template):
    (container,) = template["spec"]["containers"]
    (port,) = container["ports"]
    assert command_of(container)["port"] == port["containerPort"]
    assert service["selector"] == template["metadata"]["labels"]
    assert service["ports"][0]["targetPort"] == port["name"]
    for kind in ("startup", "readiness", "liveness"):
        probe = container[f"{kind}Probe"]["httpGet"]
        assert probe["port"] == port["name"] and probe["path"] in lookups._PUBLIC


def test_the_nodes_hold_every_part_and_the_front_knows_them_all():
    (node,), (front,) = NODES["template"]["spec"]["containers"], FRONT["spec"]["containers"]
    count, headless = NODES["replicas"], NODES["serviceName"]
    commands = [command_of(node, ordinal) for ordinal in range(count)]
    assert [Part.parse(one["part"]) for one in commands] == [Part(n, count) for n in range(count)]
    assert IN_PARTS["Service", headless]["spec"]["clusterIP"] == "None"
    assert list(command_of(front)["nodes"]) == [
        f"http://earmark-node-{n}.{headless}:{one['port']}" for n, one in enumerate(commands)
    ]
    (token,) = front["env"]
    assert token in node["env"]
    assert [claim["metadata"]["name"] for claim in NODES["volumeClaimTemplates"]] == ["cache"]


@pytest.mark.parametrize(
    "container",
    [NIGHTLY["spec"]["initContainers"][0]]
    + [one["spec"]["containers"][0] for one in (NIGHTLY, LOOKUP, FRONT, NODES["template"])],
    ids=["ingest", "rescan", "lookup", "front", "node"],
)
def test_a_container_holds_all_its_workers_at_their_limits(container):
    limits, requests = (container["resources"][kind] for kind in ("limits", "requests"))
    workers = command_of(container)["workers"] or int(limits["cpu"])
    assert requests["memory"] == limits["memory"]
    assert workers * WORKER_BYTES + DRIVER_BYTES <= int(limits["memory"].removesuffix("Gi")) << 30


@pytest.mark.parametrize("service", [LOOKUP, FRONT], ids=["lookup", "front"])
def test_a_full_service_has_room_for_its_uploads_and_its_cache(service):
    [container] = service["spec"]["containers"]
    limits = ServiceLimits(workers=command_of(container)["workers"])
    needed = (limits.max_requests + 4 * limits.workers) * limits.max_bytes + (20 << 30)
    assert (
        int(container["resources"]["requests"]["ephemeral-storage"].removesuffix("Gi")) << 30
        >= needed
    )


@pytest.mark.parametrize("service", [LOOKUP, FRONT], ids=["lookup", "front"])
def test_the_night_rescans_what_the_service_keeps(service):
    steps = NIGHTLY["spec"]["initContainers"] + NIGHTLY["spec"]["containers"]
    night = {step["name"]: command_of(step) for step in steps}
    kept, again = night["ingest-uploads"], night["rescan"]
    assert command_of(service["spec"]["containers"][0])["keep"] == kept["source"]
    assert kept["uploads"] and kept["catalog"] == again["uploads"]
    assert (again["catalog"], again["since"]) == (night["ingest"]["catalog"], "last")
    assert list(night)[-1] == "rescan" and "{date}" in again["output"]
