"""An upstream on asyncua: asyncua_server.py SETTINGS.json. It answers one JSON command a line, until its input ends."""

import asyncio
import json
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import Node, Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

POLICIES = [
    ua.SecurityPolicyType.NoSecurity,
    ua.SecurityPolicyType.Basic256Sha256_Sign,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
]


class Upstream:
    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self.server = Server(user_manager=self)
        self.calls: list[str] = []
        self.alarms: dict[str, Any] = {}

    def get_user(self, _server: object, username: str | None = None, password: str | None = None, **_: Any) -> Any:
        # The gateway's account may do everything, so that every refusal in a test is the gateway's.
        return User(role=UserRole.Admin) if [username, password] == self.settings["account"] else None

    async def start(self) -> None:
        server, settings = self.server, self.settings
        server.iserver.bind_condition_methods = True
        await server.init()
        await server.set_application_uri(settings["application"])
        server.set_endpoint(f"opc.tcp://127.0.0.1:{settings['port']}")
        server.set_security_policy(POLICIES if settings["secure"] else POLICIES[:1])
        server.set_identity_tokens([ua.UserNameIdentityToken])
        await server.load_certificate(settings["certificate"])
        await server.load_private_key(settings["key"])
        if not settings["trusting"]:
            server.set_certificate_validator(distrust)
        await server.import_xml(settings["nodeset"])
        await server.load_data_type_definitions()
        orphan = settings["orphan"]
        await server.get_node(orphan["parent"]).delete_reference(orphan["id"], ua.ObjectIds.HasComponent)
        for name, limit in settings["limits"].items():
            node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
            await node.write_value(limit, ua.VariantType.UInt32)
        await server.get_node(settings["curve"]).write_value([number / 2 for number in range(100_000)])
        recipe = ua.RecipeType("Pale ale", ua.NodeId.from_string(settings["recipe"]["vessel"]), [62.0, 72.0])
        await server.get_node(settings["recipe"]["id"]).write_value(recipe)
        for method in settings["methods"]:
            server.link_method(server.get_node(method), self.recorded(method, double))
        for alarm in settings["alarms"]:
            await self.add_alarm(alarm)
        for name in ("Acknowledge", "Confirm"):
            method = server.get_node(getattr(ua.ObjectIds, f"AcknowledgeableConditionType_{name}"))
            server.link_method(method, self.recorded(name, lambda *_: []))
        await server.start()
        for variable in settings["historized"]:
            await server.historize_node_data_change(server.get_node(variable), period=None, count=1000)

    def recorded(self, name: str, method: Callable[..., list[ua.Variant]]) -> Callable[..., Any]:
        async def call(_object: ua.NodeId, *arguments: ua.Variant) -> list[ua.Variant]:
            self.calls.append(name)
            return method(*arguments)

        return call

    async def add_alarm(self, alarm: dict[str, str]) -> None:
        source, kind = self.server.get_node(alarm["source"]), ua.ObjectIds.AlarmConditionType
        name = ua.QualifiedName(alarm["name"], 1)
        node = await source.add_object(ua.NodeId.from_string(alarm["id"]), name, kind, instantiate_optional=False)
        self.server.link_method(await node.get_child("0:Acknowledge"), self.recorded("Acknowledge", lambda *_: []))
        await source.add_reference(node, ua.ObjectIds.HasCondition)
        generator = await self.server.get_event_generator(kind, source)
        generator.event.NodeId, generator.event.ConditionName = node.nodeid, alarm["name"]
        generator.event.SourceNode, generator.event.SourceName = source.nodeid, (await source.read_browse_name()).Name
        generator.event.Retain, generator.event.Severity = True, 700
        self.alarms[alarm["id"]] = generator

    async def set(self, node: str, value: float | str) -> None:
        now = datetime.now(UTC)
        await self.server.get_node(node).write_value(ua.DataValue(value, SourceTimestamp=now, ServerTimestamp=now))

    async def alarm(self, node: str, message: str) -> None:
        generator = self.alarms[node]
        generator.event.emitting_node = generator.event.SourceNode
        await generator.trigger(message=message)
        # asyncua does not pass an event up to the Server object by itself.
        generator.event.emitting_node = ua.NodeId(ua.ObjectIds.Server)
        await self.server.iserver.subscription_service.trigger_event(generator.event)

    async def move(self, node: str, source: str, target: str, announce: bool) -> None:
        """Gives a variable another parent."""
        moved: Node = self.server.get_node(node)
        await self.server.get_node(source).delete_reference(moved, ua.ObjectIds.HasComponent)
        await self.server.get_node(target).add_reference(moved, ua.ObjectIds.HasComponent)
        if announce:
            await (await self.server.get_event_generator(ua.ObjectIds.BaseModelChangeEventType)).trigger()

    async def rename_condition(self, node: str, unlisted: str) -> None:
        """The alarm's events name a condition that is not in the address space, as those of many PLCs do."""
        self.alarms[node].event.NodeId = ua.NodeId.from_string(unlisted)

    async def share(self, node: str, method: str) -> None:
        """Gives an object a method of a type in place of a copy, as open62541 does."""
        await self.server.get_node(node).add_reference(ua.NodeId.from_string(method), ua.ObjectIds.HasComponent)
        self.server.link_method(self.server.get_node(method), self.recorded(method, lambda *_: []))

    async def keep_events(self, *alarms: str) -> None:
        """Stores the last event of each alarm in the Server object's history."""
        server, storage = self.server.nodes.server, self.server.iserver.history_manager.storage
        await server.set_event_notifier([ua.EventNotifier.SubscribeToEvents, ua.EventNotifier.HistoryRead])
        await storage.new_historized_event(server.nodeid, [], None)
        for alarm in alarms:
            await storage.save_event(self.alarms[alarm].event)

    async def state(self) -> dict[str, Any]:
        subscriptions = self.server.iserver.subscription_service.subscriptions.values()
        # The server's own subscription, which feeds the history, takes no publish requests.
        remote = [one.monitored_item_srv for one in subscriptions if one.pub_request_callback]
        items = [item for service in remote for item in service._monitored_items.values()]
        return {
            "sessions": len(self.server.iserver._external_sessions),
            "items": [item.read_value_id.NodeId.to_string() for item in items],
            "calls": self.calls,
        }


def double(amount: ua.Variant) -> list[ua.Variant]:
    return [ua.Variant(amount.Value * 2)]


async def distrust(*_: object) -> None:
    raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)


async def main(settings: dict[str, Any]) -> None:
    upstream = Upstream(settings)
    await upstream.start()
    print("= null", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        command, *arguments = json.loads(line)
        print("=", json.dumps(await getattr(upstream, command)(*arguments)), flush=True)
    await upstream.server.stop()


if __name__ == "__main__":
    asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
