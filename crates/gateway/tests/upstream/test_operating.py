"""A running gateway: zones, limits, metrics and alerts."""

import asyncio
import re

import pytest
from asyncua import ua
from model import CURVE, LEVEL, NOTE, SETPOINT, SPEED
from opc import DENIED, GOOD, eventually, status
from plant import ROOT, run


async def test_a_client_is_in_the_zones_that_hold_its_address(site):
    roles = [f'name: {zone}, members: ["user:vera"], zones: [{zone}]' for zone in ("ControlRoom", "Office", "Site")]
    await site.allow(
        'to: "role:ControlRoom", at: press/Line1, allow: [Write]',
        'to: "role:Office", at: press/Line2, allow: [Write]',
        f'to: "role:Site", at: press/{NOTE}, allow: [Read]',
        roles=roles,
    )
    gateway = site.another_gateway().start(
        "--zone", "ControlRoom=127.0.1.0/24", "--zone", "Office=127.0.2.7", "--zone", "Site"
    )
    for address, expected in [
        ("127.0.1.9", [GOOD, DENIED]),
        ("127.0.2.7", [DENIED, GOOD]),
        ("127.0.2.8", [DENIED, DENIED]),
    ]:
        vera = await site.connect("vera", url=site.tap_on(gateway.port, address).url)
        assert await vera.write_all({SETPOINT: 1.0, SPEED: 1.0}) == expected, address
        assert await vera.read(NOTE) == "none"


async def test_each_limit_refuses_with_its_status_and_the_gateway_serves_on(site):
    gateway, many = site.another_gateway(), site.model.many
    gateway.settings = """[limits]
        sessions = 2
        subscriptions = 2
        monitored_items = 10
        nodes_per_request = 20
        message_bytes = 500000
    """
    gateway.start()
    erik, olga = [await site.connect(user, url=gateway.url) for user in ("erik", "olga")]
    assert await status(site.connect("carl", url=gateway.url)) == "BadTooManySessions"

    assert len(await erik.read_all(many[:20])) == 20
    for request in (
        erik.read_all(many[:21]),
        erik.write_all(dict.fromkeys(many[:21], 1.0)),
        erik.translate(*many[:21]),
    ):
        assert await status(request) == "BadTooManyOperations"

    first, second = await erik.watch(*many[:6]), await erik.watch(*many[6:12])
    refused = [handle.name for handle in first.handles + second.handles if isinstance(handle, ua.StatusCode)]
    assert refused == ["BadTooManyMonitoredItems"] * 2
    assert await status(erik.watch()) == "BadTooManySubscriptions"

    # The curve is 800 kB.
    assert await status(erik.read(CURVE)) == "BadResponseTooLarge"
    # A client that ignores the size that the gateway told it.
    limits = olga.services.protocol._connection._limits
    limits.max_message_size = limits.max_chunk_count = 0
    with pytest.raises((ua.UaError, ConnectionError, asyncio.CancelledError)):
        await olga.write(NOTE, "x" * 600_000)
    assert await erik.read(NOTE) == "none"


async def test_bytes_that_are_not_opc_ua_end_only_their_own_connection(site):
    erik = await site.connect("erik")
    for garbage in (
        b"GET / HTTP/1.1\r\n\r\n",
        b"HELF\xff\xff\xff\x7f" + bytes(64),
        b"MSGF\x20\0\0\0" + bytes(24),
        bytes(64),
    ):
        reader, writer = await asyncio.open_connection("127.0.0.1", site.gateway.port)
        writer.write(garbage)
        try:
            assert (await asyncio.wait_for(reader.read(), 30))[:3] in (b"ERR", b"")
        except ConnectionResetError:
            pass
        writer.close()
    assert await erik.write(SETPOINT, 1.0) == GOOD


async def test_the_metrics_count_what_happens(site):
    gateway = site.another_gateway().start()
    carl, olga = [await site.connect(user, url=gateway.url) for user in ("carl", "olga")]
    await status(site.connect("olga", password="wrong", url=gateway.url))
    for client in (carl, olga):
        await client.watch(LEVEL, SETPOINT)
        await client.write(SETPOINT, 1.0)
    expected = {
        "upstream_up": 1,
        "service_connected": 1,
        "sessions": 2,
        "subscriptions": 2,
        "monitored_items": 4,
        "upstream_monitored_items": 2,
        "upstream_connects_total": 1,
        'requests_total{service="Write"}': 2,
        'refusals_total{operation="Write"}': 1,
        'sign_ins_total{result="ok"}': 2,
        'sign_ins_total{result="refused"}': 1,
    }
    await eventually(lambda: {name: gateway.metric(name) for name in expected}, expected)
    assert gateway.metric("nodes") > len(site.model.many)
    assert [gateway.get("/healthz")[0], gateway.readiness()] == [200, 200]

    scraped = gateway.get("/metrics")[1]
    # promtool checks the older text format. Unlike OpenMetrics, that has `_total` in a counter's description too.
    for counter in re.findall(r"^# TYPE (\w+) counter", scraped, re.MULTILINE):
        scraped = re.sub(rf"^(# \w+ {counter}) ", r"\1_total ", scraped, flags=re.MULTILINE)
    run("promtool", "check", "metrics", input=scraped)
    assert not re.search("olga|Kettle", scraped)
    served = set(re.findall(r"^# TYPE tagward_gateway_(\w+)", scraped, re.MULTILINE))
    table = (ROOT / "docs/gateway.md").read_text().partition("\n## Metrics")[2].partition("\n##")[0]
    assert set(re.findall(r"^\| `(\w+)", table, re.MULTILINE)) == served
    assert (
        set(re.findall(r"tagward_gateway_(\w+)", (ROOT / "deploy/prometheus/gateway-alerts.yml").read_text())) <= served
    )


def test_each_alert_passes_its_cases_and_is_in_the_manual():
    folder = ROOT / "deploy/prometheus"
    run("promtool", "test", "rules", "gateway-alerts.test.yml", cwd=folder)
    alerts = re.findall(r"- alert: (\w+)", (folder / "gateway-alerts.yml").read_text())
    assert alerts
    for alert in alerts:
        assert f"- alertname: {alert}\n" in (folder / "gateway-alerts.test.yml").read_text()
        assert f"| `{alert}` |" in (ROOT / "docs/gateway.md").read_text()
