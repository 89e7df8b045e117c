"""What the tests do with an OPC UA client."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from asyncua import Client, Node, ua

PATIENCE = 60
GOOD, DENIED, INSECURE = "Good", "BadUserAccessDenied", "BadSecurityModeInsufficient"
KETTLE = "uns/brewing/line-1/kettle"
FERMENTER = "uns/brewing/line-1/fermenter"
LEVEL, SETPOINT, GAIN, RECIPE = (f"{KETTLE}/{tag}" for tag in ("level", "setpoint", "gain", "recipe"))


def node(client: Client, path: str) -> Node:
    return client.get_node(ua.NodeId(path, 2))


async def status(request: Awaitable[Any]) -> str:
    try:
        await request
    except ua.UaStatusCodeError as error:
        return ua.StatusCode(error.code).name
    return GOOD


async def read(client: Client, path: str, attribute: ua.AttributeIds = ua.AttributeIds.Value) -> Any:
    """The attribute, or the name of the status that came without it."""
    return outcome(await node(client, path).read_attribute(attribute, raise_on_bad_status=False))


def outcome(value: ua.DataValue) -> Any:
    if value.StatusCode.is_good():
        return value.Value.Value
    assert value.Value is None or value.Value.Value is None, "a refusal carries a value"
    # The low half holds flags, such as that a queue overflowed.
    return ua.StatusCode(value.StatusCode.value & 0xFFFF0000).name


async def write(client: Client, path: str, value: Any) -> str:
    return await status(node(client, path).write_value(value))


async def call(client: Client, target: str, method: str | int, *arguments: Any) -> str:
    method_id = ua.NodeId(method, 2 if isinstance(method, str) else 0)
    return await status(node(client, target).call_method(method_id, *arguments))


async def eventually(look: Callable[[], Any], expected: Any) -> None:
    for _ in range(PATIENCE * 20):
        seen = look()
        seen = await seen if inspect.isawaitable(seen) else seen
        if seen == expected:
            return
        await asyncio.sleep(0.05)
    raise AssertionError(f"still {seen!r}, not {expected!r}")


class Feed:
    """What a subscription delivers: for each path its values and refusals, and events."""

    def __init__(self) -> None:
        self.seen: dict[str, list[Any]] = {}
        self.events: list[Any] = []

    @classmethod
    async def of(cls, client: Client, *paths: str, **options: Any) -> "Feed":
        feed = cls()
        feed.subscription = await client.create_subscription(100, feed)
        for path in paths:
            await feed.subscription.subscribe_data_change(node(client, path), **options)
        return feed

    def datachange_notification(self, source: Node, _: Any, data: Any) -> None:
        self.seen.setdefault(source.nodeid.Identifier, []).append(outcome(data.monitored_item.Value))

    def event_notification(self, event: Any) -> None:
        self.events.append(event)

    async def shows(self, path: str, expected: Any) -> None:
        await eventually(lambda: self.seen.get(path, [])[-1:], [expected])

    async def flows(self, path: str) -> None:
        """Waits for three more values."""
        start = len(self.seen.get(path, []))
        await eventually(lambda: sum(isinstance(value, float) for value in self.seen.get(path, [])[start:]) >= 3, True)
