"""One plant serves all tests. Each test gets clients of its own, and leaves the demo policy in force."""

from contextlib import AsyncExitStack, ExitStack
from itertools import cycle

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from opc import PATIENCE, eventually, read
from plant import DEMO_POLICY, HISTORIAN, PANEL, PASSWORD, Plant

MODES = {"signed": ua.MessageSecurityMode.Sign, "encrypted": ua.MessageSecurityMode.SignAndEncrypt}
MARKS = cycle(["uns/packaging/bottling/filler/speed", "uns/packaging/bottling/filler/count"])


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def plant(tmp_path_factory):
    with ExitStack() as cleanup:
        yield Plant(tmp_path_factory.mktemp("plant"), cleanup)


@pytest.fixture
async def connect(plant):
    async def connect(
        user=None, channel="", *, password=PASSWORD, application="panel", claims=None, url=plant.url, timeout=60_000
    ):
        client = Client(f"{url}/{channel}", timeout=PATIENCE, watchdog_intervall=PATIENCE)
        client.session_timeout = timeout
        client.application_uri = claims or (PANEL if application == "panel" else HISTORIAN)
        if user:
            client.set_user(user)
            client.set_password(password)
        if channel:
            own = plant.home / f"{application}.der", plant.home / f"{application}.key.pem"
            await client.set_security(SecurityPolicyBasic256Sha256, *own, mode=MODES[channel])
        return await clients.enter_async_context(client)

    async with AsyncExitStack() as clients:
        yield connect


@pytest.fixture
async def policy(plant, connect):
    """Installs the demo policy with more grants and nodes, and returns once the gateway enforces it."""

    async def policy(*grants, nodes=()):
        # Each generation lets the probe browse another tag than the one before did.
        mark = next(MARKS)
        text = DEMO_POLICY
        for table, rows in [("grants", [*grants, f'to: "user:probe", at: {mark}, allow: [Browse]']), ("nodes", nodes)]:
            text = text.replace(f"\n{table}:\n", f"\n{table}:\n" + "".join(f"  - {{{row}}}\n" for row in rows))
        plant.install(text)
        await eventually(lambda: read(probe, mark, ua.AttributeIds.NodeClass), ua.NodeClass.Variable)

    probe = await connect("probe")
    yield policy
    await policy()
