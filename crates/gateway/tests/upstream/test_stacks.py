"""Each stack as the client of each stack, with and without encryption on both sides of the gateway."""

import pytest
from deployment import each_stack
from model import CURVE, FORMULA, KETTLE, LEVEL, NAMESPACES, OVERHEAT, RECIPE, SETPOINT, SPEED, START
from opc import DENIED, GOOD, eventually
from plant import PANEL, PASSWORD
from servers import ACCOUNT, Commanded, certify, node_command

NODES = {"curve": CURVE, "formula": FORMULA, "kettle": KETTLE, "level": LEVEL, "many": "Line1/Many"}
NODES |= {"recipe": RECIPE, "setpoint": SETPOINT, "start": START}


@pytest.fixture(scope="module")
def node_client(plant):
    files = certify(plant.home, "node-client", PANEL)
    client = Commanded([*node_command("client.js"), plant.home, *files, PANEL], plant.home / "node-client.log")
    client.certificate = files[0]
    yield client
    client.close()


def tour(node_client, site, *connection):
    node_client.ask("connect", *connection)
    try:
        seen = node_client.ask("tour", {name: site.model.ids[path] for name, path in NODES.items()})
        site.upstream.raise_alarm(OVERHEAT, "On tour")
        return seen | {"alarm": node_client.ask("acknowledge", site.model.ids[OVERHEAT])}
    finally:
        node_client.ask("disconnect")


@each_stack
@pytest.mark.parametrize(("upstream_security", "mode"), [("none", "None"), ("sign", "Sign"), (None, "SignAndEncrypt")])
async def test_both_clients_do_everything_at_each_level_of_security(site, node_client, upstream_security, mode):
    gateway = site.another_gateway(upstream_security).start()
    gateway.trust("--client", node_client.certificate)
    gateway.trust("--client", certify(site.plant.home, "asyncua-client", PANEL)[0])
    site.upstream.set(LEVEL, 55.0)
    direct = await site.direct()
    await eventually(lambda: history_ends(direct), 55.0)

    straight = tour(node_client, site, site.upstream.url, *ACCOUNT, mode)
    kettle = ["Curve", "Lamp", "Lamp", "Level", "Note", "Overheat", "Recipe", "Serial", "Setpoint", "Start"]
    assert straight == {
        "namespaces": ["http://opcfoundation.org/UA/", *NAMESPACES],
        "recipe": ["Pale ale", site.model.ids[SPEED], [62, 72]],
        "recipeWritten": GOOD,
        "curve": [100_000, 49_999.5],
        "written": GOOD,
        "formula": "Secret formula",
        "kettle": sorted([*kettle, "SecretGain"]),
        "many": len(site.model.many),
        "translated": site.model.ids[SETPOINT],
        "registered": 55,
        "level": 55,
        "called": [GOOD, 42],
        "history": 55,
        "alarm": ["On tour", GOOD],
    }
    assert tour(node_client, site, gateway.url, "erik", PASSWORD, mode) == straight
    limited = tour(node_client, site, gateway.url, "carl", PASSWORD, mode)
    assert limited["formula"] in (DENIED, "BadNodeIdUnknown")
    refused = {"recipeWritten": DENIED, "written": DENIED, "called": [DENIED], "alarm": ["On tour", DENIED]}
    assert limited == straight | refused | {"kettle": kettle, "formula": limited["formula"]}

    olga = await site.connect("olga", url=gateway.url, mode=mode)
    watch, events = await olga.watch(SETPOINT), await olga.watch_events()
    curve = await direct.read(CURVE)
    assert await olga.write_all({SETPOINT: 67.0, CURVE: curve}) == [GOOD, GOOD]
    assert await olga.read_all([CURVE, RECIPE]) == [curve, await direct.read(RECIPE)]
    assert await olga.children(KETTLE) == kettle
    assert await olga.call(KETTLE, START, 2.0) == (GOOD, 4.0)
    assert await history_ends(olga) == 55.0
    assert await olga.write(SPEED, 1.0) in (DENIED, "BadNodeIdUnknown")
    site.upstream.raise_alarm(OVERHEAT, "For asyncua")
    await events.event("For asyncua")
    await watch.shows(SETPOINT, 67.0)


async def history_ends(client):
    return [None, *await client.history(LEVEL)][-1]
