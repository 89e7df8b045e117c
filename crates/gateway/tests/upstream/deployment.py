"""An upstream with a gateway in front of it, a cluster of its own in the service, and the clients of one test."""

from contextlib import AsyncExitStack, ExitStack, closing, suppress
from itertools import count, cycle
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from gateway import Gateway
from model import GAIN, Model
from opc import eventually
from plant import PANEL, PASSWORD, Plant
from servers import ACCOUNT, STACKS, Upstream, certify
from tap import Tap
from visitor import Visitor

each_stack = pytest.mark.parametrize("stack", STACKS)

# Erik may do everything. Olga and Lena operate line 1, and Carl watches it. Vera and Omar have no rights.
GRANTS = [
    'to: "role:AuthenticatedUser", at: event-types, allow: [ReceiveEvents]',
    'to: "group:engineers", at: /, allow: [All]',
    'to: "group:line-1-operators", at: press/Line1, allow: [Operator, Call]',
    'to: "group:contractors", at: press/Line1, allow: [ReadOnly]',
    f'to: "group:line-1-operators", at: press/{GAIN}, deny: [All]',
    f'to: "group:contractors", at: press/{GAIN}, deny: [All]',
]
NAMESPACES = ["name: press, kind: folders", "name: event-types, kind: folders"]
NUMBERS = count()


class Deployment:
    """The servers end when `servers` does. What a test adds ends when `clients` does."""

    clients: AsyncExitStack

    def __init__(self, plant: Plant, stack: str, servers: ExitStack) -> None:
        self.plant, self.cluster = plant, f"site-{next(NUMBERS)}"
        self.upstream = servers.enter_context(closing(Upstream(stack, self.folder())))
        self.tap = servers.enter_context(closing(Tap(self.upstream.port)))
        self.marks = cycle(self.model.many[:2])
        self.install()
        self.gateway = servers.enter_context(closing(Gateway(plant, self.folder(), self.cluster, self.upstream)))
        self.gateway.flags["--upstream"] = self.tap.url
        self.gateway.start()

    @property
    def model(self) -> Model:
        return self.upstream.model

    def id(self, path: str) -> ua.NodeId:
        return self.model.id(path)

    def sibling_id(self, path: str) -> str:
        """How a node's id is written after its name where a sibling has that name too."""
        return f"i={self.id(path).Identifier}"

    def folder(self) -> Path:
        folder = self.plant.home / f"{self.cluster}-{next(NUMBERS)}"
        folder.mkdir()
        return folder

    def tap_on(self, port: int, source: str = "127.0.0.1") -> Tap:
        return self.clients.enter_context(closing(Tap(port, source)))

    def another_gateway(self, security: str | None = "none", upstream: Upstream | None = None) -> Gateway:
        """A gateway for this test alone. It has not been started."""
        gateway = Gateway(self.plant, self.folder(), self.cluster, upstream or self.upstream)
        gateway.flags["--upstream-security"] = security
        return self.clients.enter_context(closing(gateway))

    def install(self, *grants: str, **tables: list[str]) -> None:
        tables = {"namespaces": NAMESPACES, "grants": [*GRANTS, *grants]} | tables
        lines = [f"cluster: {self.cluster}"]
        for table, rows in tables.items():
            lines += [f"{table}:", *(f"  - {{{row}}}" for row in rows)]
        self.plant.install("\n".join(lines))
        self.changed = False

    async def allow(self, *grants: str, **tables: list[str]) -> None:
        """Installs the usual policy with more rows, and returns once the gateway enforces it."""
        # Each generation lets the probe browse another tag than the one before did.
        mark = next(self.marks)
        self.install(*grants, f'to: "user:probe", at: press/{mark}, allow: [Browse]', **tables)
        self.changed = bool(grants or tables)
        async with AsyncExitStack() as short:
            probe = await self.connect("probe", until=short)
            await eventually(lambda: probe.read(mark, ua.AttributeIds.NodeClass), ua.NodeClass.Variable)

    async def connect(
        self,
        user: str | None,
        *,
        password: str = PASSWORD,
        url: str | None = None,
        mode: str = "None",
        until: AsyncExitStack | None = None,
    ) -> Visitor:
        visitor = Visitor(url or self.gateway.url, self.model, user, password)
        visitor.client.application_uri = PANEL
        if mode != "None":
            own = certify(self.plant.home, "asyncua-client", PANEL)
            await visitor.client.set_security(SecurityPolicyBasic256Sha256, *own, mode=ua.MessageSecurityMode[mode])
        await visitor.client.connect()
        (until or self.clients).push_async_callback(disconnect, visitor)
        return visitor

    async def direct(self) -> Visitor:
        return await self.connect(ACCOUNT[0], password=ACCOUNT[1], url=self.upstream.url)


async def disconnect(visitor: Visitor) -> None:
    # The test may have stopped the server.
    with suppress(OSError, ua.UaError):
        await visitor.client.disconnect()
