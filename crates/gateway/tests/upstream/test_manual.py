"""Runs the guide as it is printed, and holds the example settings file and the container's health check to the program."""

import hashlib
import json
import os
import re
import signal
import ssl
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from model import SETPOINT
from opc import GOOD
from plant import PROGRAMS, ROOT, free_port
from servers import ACCOUNT

NEXT = "--- next step"


def adapted(example, changes):
    for old, new in changes.items():
        assert old in example
        example = example.replace(old, str(new))
    return example


def test_the_guide_leads_from_a_running_server_to_a_refused_write(deployment_of, stack, plant):
    site = deployment_of(stack)
    thumbprint = hashlib.sha1(ssl.PEM_cert_to_DER_cert(site.upstream.certificate.read_text())).hexdigest()
    # What comes before the first step installs the programs.
    page = adapted(
        (ROOT / "docs/gateway-guide.md").read_text().partition("\n## 1.")[2],
        {
            ":8470": f":{free_port()}",
            ":4841": f":{free_port()}",
            "opc.tcp://plc:4840": site.upstream.url,
            "plc-secret": ACCOUNT[1],
            "5ba93c9db0cff93f52b521d7420e43f6eda2784f": thumbprint,
        },
    )
    steps = re.findall(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", page, re.DOTALL)
    script = "".join(f"{commands}echo '{NEXT}'\n" for commands, _ in steps)
    environment = plant.environment | {"PATH": f"{PROGRAMS}:{Path(sys.executable).parent}:{os.environ['PATH']}"}
    home = site.folder()
    with (home / "output").open("w") as output:
        options = {"cwd": home, "env": environment, "stdout": output, "stderr": output, "start_new_session": True}
        shell = subprocess.Popen(["bash", "-eo", "pipefail", "-c", script], **options)
    try:
        shell.wait(300)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    printed = (home / "output").read_text()
    assert shell.returncode == 0, printed
    for (commands, shown), text in zip(steps, printed.split(NEXT)[:-1], strict=True):
        pattern = ".*".join(re.escape(piece.strip()) for piece in re.split("[\n…]", shown) if piece.strip())
        assert re.search(pattern, text, re.DOTALL), f"{commands}printed{text}and not\n{shown}"


async def test_the_example_settings_serve_and_name_every_setting(site, plant):
    gateway = site.another_gateway()
    example = re.sub(r"^#(?=\w)", "", (ROOT / "deploy/gateway.toml").read_text(), flags=re.MULTILINE)
    reference = (ROOT / "docs/gateway.md").read_text()
    listed = {table: set(re.findall(r"^(\w+) =", text, re.MULTILINE)) for table, text in tables_of(example)}
    for table, keys in listed.items():
        gateway.settings = f"{table}unknown = 1"
        known = set(re.findall(r"`(\w+)`", gateway.stop_message().partition("expected")[2]))
        assert keys == known - {name.removesuffix(".") for name in listed}
        assert [key for key in keys if f"`{table}{key}`" not in reference] == []

    (gateway.home / "key").write_text(gateway.key)
    gateway.environment, gateway.flags = plant.environment, {}
    gateway.settings = adapted(
        example,
        {
            "https://tagward.example.test:8470": plant.service_url,
            "ca_file =": "#",
            "identity_file =": "#",
            '"plant"': f'"{site.cluster}"',
            "127.0.0.1:4840": "127.0.0.1:0",
            "127.0.0.1:9840": "127.0.0.1:0",
            "/var/lib/tagward-gateway/": "",
            "opc.tcp://plc.example.test:4840": site.upstream.url,
            "upstream-password": "password",
        },
    )
    assert await (await site.connect("olga", url=gateway.start().url)).write(SETPOINT, 1.0) == GOOD


def tables_of(settings):
    """Each table's prefix, such as `log.`, and its text."""
    top, *rest = re.split(r"^\[(\w+)\]$", settings, flags=re.MULTILINE)
    return [("", top), *zip([f"{name}." for name in rest[::2]], rest[1::2], strict=True)]


def test_the_containers_health_check_tells_whether_the_gateway_is_ready(deployment_of, stack):
    site = deployment_of(stack)
    check = re.search(
        r"HEALTHCHECK.*?CMD (\[.*?\])\n", (ROOT / "deploy/container/gateway.Dockerfile").read_text(), re.DOTALL
    )[1]
    for port, expected in [(site.gateway.monitoring.rpartition(":")[2], 0), (free_port(), 1)]:
        assert subprocess.run(json.loads(adapted(check, {"9840": port})), check=False).returncode == expected
