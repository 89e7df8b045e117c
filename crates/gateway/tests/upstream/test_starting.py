"""From a first start to a running gateway: discover, settings, trust, warnings, and the messages with which it stops."""

import json
import re
import shlex
import socket
import subprocess
from contextlib import closing

import pytest
from asyncua import ua
from deployment import each_stack
from gateway import PROGRAM
from model import DEPTH, KETTLE, LEVEL, PUMP, SETPOINT, SPEED
from opc import DENIED, GOOD, eventually, status
from plant import PROGRAMS, free_port, run, wait_for_port
from servers import ACCOUNT, Upstream


def run_advice(text):
    """Runs the last `tagward-gateway trust` command that the text gives."""
    run(PROGRAM, *shlex.split(re.findall(r"tagward-gateway (trust .*)", text)[-1]))


@each_stack
async def test_discover_prints_a_policy_that_installs_as_it_is_and_allows_nothing(site, plant):
    gateway = site.another_gateway()
    gateway.flags["--cluster"] = f"{site.cluster}-discovered"
    service, gateway.environment = gateway.environment, plant.environment
    discovered = gateway.run("discover")
    assert discovered.returncode == 0, discovered.stderr
    assert re.search(r"\d+ nodes", discovered.stderr), "no progress is shown"
    paths = re.findall(r'^ *- \{at: "(.*?)"', discovered.stdout, re.MULTILINE)
    lamps = [f"{KETTLE}/Lamp [{site.sibling_id(f'{KETTLE}/{name}')}]" for name in ("Lamp", "2:Lamp")]
    assert {f"press/{path}" for path in (SETPOINT, SPEED, PUMP, DEPTH, *lamps, *site.model.many)} <= set(paths)
    assert len(paths) == len(set(paths))
    assert gateway.run("discover").stdout.count("press/Line") == discovered.stdout.count("press/Line")

    plant.install(discovered.stdout)
    gateway.environment = service
    erik = await site.connect("erik", url=gateway.start().url)
    assert [await erik.read(SETPOINT), await erik.write(SETPOINT, 1.0)] == [DENIED, DENIED]
    assert await erik.children(85) == ["Server"]
    plant.install(discovered.stdout.replace("grants: []", 'grants: [{to: "user:erik", at: press, allow: [All]}]'))
    await eventually(lambda: erik.write(SETPOINT, 1.0), GOOD)
    assert await erik.read(2275) == DENIED, "a grant on the namespace reaches the upstream's diagnostics"


async def test_it_warns_of_policy_paths_that_the_upstream_does_not_have(site):
    await site.allow(
        'to: "user:olga", at: press/Line1/Ketle, deny: [Write]',
        'to: "user:olga", at: press/Line9, allow: [Read]',
        'to: "user:olga", at: press/Line2/Pump, deny: [Write]',
        'to: "user:olga", at: press/line1/KETTLE, deny: [Write]',
    )
    gateway = site.another_gateway().start()
    await eventually(lambda: gateway.log().count("which the upstream does not have"), 2)
    assert "a deny at press/Line1/Ketle," in gateway.log()
    assert "names press/Line9," in gateway.log()
    assert [gateway.metric("missing_deny_paths"), site.gateway.metric("missing_policy_paths") > 0] == [1, True]
    await site.allow()
    await eventually(lambda: gateway.metric("missing_deny_paths") + gateway.metric("missing_policy_paths"), 0)


async def test_a_settings_file_does_for_every_flag_and_a_flag_wins_over_it(site, plant):
    gateway = site.another_gateway()
    # As Notepad would save them.
    (gateway.home / "key").write_text(f"{gateway.key}\r\n", encoding="utf-8-sig")
    (gateway.home / "password").write_text(f"{ACCOUNT[1]}\r\n", encoding="utf-16")
    gateway.environment, gateway.flags = plant.environment, {"--cluster": site.cluster}
    gateway.settings = f"""
        url = ["{plant.service_url}"]
        key_file = "key"
        cluster = "overruled"
        listen = "127.0.0.1:0"
        metrics = "127.0.0.1:0"
        pki = "pki"
        log = {{level = "debug", format = "json"}}
        [upstream]
        url = "{site.upstream.url}"
        namespace = "press"
        user = "{ACCOUNT[0]}"
        password_file = "password"
    """
    olga = await site.connect("olga", url=gateway.start().url)
    assert await olga.write(SETPOINT, 70.0) == GOOD
    assert await status(site.connect("olga", password="not-her-password", url=gateway.url)) != GOOD
    gateway.close()
    assert gateway.process.returncode == 0
    assert [json.loads(line) for line in gateway.log().splitlines()]
    for secret in (gateway.key, ACCOUNT[1], "Passw0rd!", "not-her-password"):
        assert secret not in gateway.log()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("[upstream]\nnamespase = 'press'", ["gateway.toml", "namespase"]),
        ("[limits]\nsessions = 'many'", ["gateway.toml", "line 2"]),
        ("zones = ['Hall=10.0.0.0/33']", ["10.0.0.0/33"]),
        ("[limits]\nnodes = 100", ["limits.nodes", "100"]),
    ],
)
async def test_a_wrong_setting_stops_it_with_the_cause_and_the_place(site, settings, expected):
    gateway = site.another_gateway()
    gateway.settings = settings
    message = gateway.stop_message()
    assert [word for word in expected if word not in message] == [], message


async def test_a_wrong_address_stops_it(site, plant):
    gateway = site.another_gateway()
    gateway.settings = "upstream.timeout = '1s'"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        # Nothing listens; something listens and never answers; something speaks another protocol.
        for port in (free_port(), silent.getsockname()[1], plant.service_url.rpartition(":")[2]):
            url = gateway.flags["--upstream"] = f"opc.tcp://127.0.0.1:{port}"
            for command in ([], ["discover"]):
                assert f"cannot connect to the upstream {url}" in gateway.stop_message(*command)


@each_stack
async def test_a_refused_account_stops_it(site):
    gateway = site.another_gateway(None)
    (gateway.home / "password").write_text("not-the-password")
    message = gateway.stop_message()
    assert f'refused the account "{ACCOUNT[0]}"' in message and "not-the-password" not in message
    gateway.flags |= {"--upstream-user": None, "--upstream-password-file": None}
    assert "anonymous" in gateway.stop_message()


@each_stack
async def test_an_untrusted_upstream_stops_it_with_the_command_that_trusts_it(site):
    gateway = site.another_gateway(None)
    gateway.flags["--pki"] = gateway.home / "new pki"
    message = gateway.stop_message()
    assert f"the certificate of the upstream {site.upstream.url} is not trusted" in message
    run_advice(message)
    assert await (await site.connect("olga", url=gateway.start().url)).write(SETPOINT, 1.0) == GOOD


@each_stack
async def test_an_upstream_that_does_not_trust_it_stops_it_with_the_file_to_trust(site, stack):
    with closing(Upstream(stack, site.folder(), trusting=False)) as upstream:
        gateway = site.another_gateway(None, upstream)
        message = gateway.stop_message()
    assert "refused the gateway's certificate" in message and str(gateway.pki / "own/cert.der") in message


async def test_the_link_upstream_is_encrypted_unless_less_is_asked_for_by_name(site):
    with closing(Upstream("asyncua", site.folder(), secure=False)) as upstream:
        assert "offers no endpoint with security" in site.another_gateway(None, upstream).stop_message()
    for security, readable in [(None, False), ("sign", True)]:
        gateway, tap = site.another_gateway(security), site.tap_on(site.upstream.port)
        gateway.flags["--upstream"] = tap.url
        gateway.start()
        assert (b"Setpoint" in b"".join(tap.answered)) == readable


async def test_an_untrusted_client_is_let_in_by_the_command_in_the_log_without_a_restart(site):
    gateway = site.another_gateway().start("--client-security", "encrypt")
    for mode in ("None", "Sign", "SignAndEncrypt"):
        with pytest.raises((ua.UaError, ConnectionError)):
            await site.connect("olga", url=gateway.url, mode=mode)
    await eventually(lambda: "tagward-gateway trust" in gateway.log(), True)
    run_advice(gateway.log())
    assert await (await site.connect("olga", url=gateway.url, mode="SignAndEncrypt")).write(SETPOINT, 1.0) == GOOD
    with pytest.raises((ua.UaError, ConnectionError)):
        await site.connect("olga", url=gateway.url)


async def test_it_reaches_the_service_over_tls_and_only_with_its_authority(site, plant):
    home, port = site.folder(), free_port()
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    quiet = {"cwd": home, "stderr": subprocess.DEVNULL}
    run(*request, "-subj", "/CN=authority", "-keyout", "ca.key", "-out", "ca.pem", **quiet)
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    run(
        *request,
        *leaf,
        "-subj",
        "/CN=service",
        "-CA",
        "ca.pem",
        "-CAkey",
        "ca.key",
        "-keyout",
        "key.pem",
        "-out",
        "cert.pem",
        **quiet,
    )
    (home / "tagward.toml").write_text(f"""
        listen = "127.0.0.1:{port}"
        data_dir = "{home}/data"
        tls = {{cert_file = "{home}/cert.pem", key_file = "{home}/key.pem"}}
        log.level = "warn"
    """)
    tagward, url = PROGRAMS / "tagward", f"https://127.0.0.1:{port}"
    environment = plant.environment | {"TAGWARD_CONFIG": str(home / "tagward.toml"), "TAGWARD_URL": url}
    admin, key = (
        run(tagward, "keys", "create", *arguments, env=environment).strip()
        for arguments in (["admin", "--role", "admin"], ["gateway", "--role", "gateway", "--mirror"])
    )
    service = plant.spawn(tagward, "serve", env=environment)
    wait_for_port(port, service)
    grant = {"to": "role:Anonymous", "at": f"press/{LEVEL}", "allow": ["ViewBasic"]}
    policy = {"cluster": site.cluster, "namespaces": [{"name": "press", "kind": "folders"}], "grants": [grant]}
    environment |= {"TAGWARD_KEY": admin, "TAGWARD_CA_FILE": str(home / "ca.pem")}
    run(tagward, "apply", "--yes", "-", env=environment, input=json.dumps(policy))

    gateway = site.another_gateway()
    gateway.environment |= {"TAGWARD_URL": url, "TAGWARD_KEY": key}
    assert "certificate" in gateway.stop_message()
    anyone = await site.connect(None, url=gateway.start("--ca-file", home / "ca.pem").url)
    assert await anyone.children(KETTLE) == ["Level"]
    gateway.close()
    service.terminate()


@each_stack
async def test_stopping_closes_the_sessions_on_both_sides(site, plant):
    before, gateway = site.upstream.sessions(), site.another_gateway().start()
    await (await site.connect("olga", url=gateway.url)).watch(LEVEL)
    assert site.upstream.sessions() == before + 1
    await eventually(lambda: len(plant.sessions(gateway.key)), 1)
    gateway.close()
    assert (gateway.process.returncode, site.upstream.sessions(), plant.sessions(gateway.key)) == (0, before, [])
