"""Walks the whole address space directly and through the gateway, and compares what the two walks found."""

import pytest
from asyncua import ua
from deployment import each_stack
from model import (
    DOSE,
    FIRE,
    FORMULA,
    GAIN,
    KETTLE,
    LAB,
    LEVEL,
    LIMITS,
    ORPHAN,
    OVEN,
    OVERHEAT,
    PURGE,
    SECRET,
    VALVE,
)
from opc import DENIED, GOOD, eventually, status
from visitor import plain

IDS, ATTRIBUTES = ua.ObjectIds, ua.AttributeIds
DOWNWARDS = [IDS.HasComponent, IDS.HasOrderedComponent, IDS.HasProperty, IDS.HasAddIn, IDS.HasSubtype, IDS.Organizes]
DOWNWARDS += [IDS.AlarmGroupMember, IDS.AlarmSuppressionGroupMember]
# In an access level: writing the value, its history, its status and its timestamp.
WRITING = 0b1101010
COMMON = ["NodeId", "NodeClass", "BrowseName", "DisplayName", "Description", "WriteMask", "UserWriteMask"]
ATTRIBUTES_OF = {
    ua.NodeClass.Object: ["EventNotifier"],
    ua.NodeClass.Variable: [
        "Value",
        "DataType",
        "ValueRank",
        "ArrayDimensions",
        "AccessLevel",
        "UserAccessLevel",
        "MinimumSamplingInterval",
        "Historizing",
    ],
    ua.NodeClass.Method: ["Executable", "UserExecutable"],
    ua.NodeClass.ObjectType: ["IsAbstract"],
    ua.NodeClass.VariableType: ["Value", "DataType", "ValueRank", "IsAbstract"],
    ua.NodeClass.ReferenceType: ["IsAbstract", "Symmetric", "InverseName"],
    ua.NodeClass.DataType: ["IsAbstract", "DataTypeDefinition"],
    ua.NodeClass.View: ["ContainsNoLoops", "EventNotifier"],
}


@pytest.fixture(autouse=True)
def _empty_matrices(monkeypatch):
    """node-opcua sends an empty matrix with no dimensions, on which asyncua fails."""
    reshape = ua.ua_binary._reshape
    monkeypatch.setattr(
        ua.ua_binary, "_reshape", lambda flat, dimensions: reshape(flat, dimensions) if dimensions else flat
    )


def chunks(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


async def walk(client):
    """Follows every reference from Root. Gives {(node, "References" or an attribute): what the server answered}."""
    root = ua.NodeId(IDS.RootFolder)
    found, classes, frontier = {}, {root: ua.NodeClass.Object}, [root]
    while frontier:
        batch, frontier = frontier[: LIMITS["MaxNodesPerBrowse"]], frontier[LIMITS["MaxNodesPerBrowse"] :]
        for node, references in zip(
            batch, await client.browse_all([client.references_of(one) for one in batch]), strict=True
        ):
            found[node, "References"] = references
            for reference in [] if isinstance(references, str) else references:
                if (target := plain(reference.NodeId)) not in classes:
                    classes[target] = reference.NodeClass
                    frontier.append(target)
    wanted = [(node, name) for node, kind in classes.items() for name in COMMON + ATTRIBUTES_OF.get(kind, [])]
    for batch in chunks(wanted, LIMITS["MaxNodesPerRead"]):
        reads = [ua.ReadValueId(node, ATTRIBUTES[name]) for node, name in batch]
        values = await client.services.read(ua.ReadParameters(0, ua.TimestampsToReturn.Source, reads))
        for key, value in zip(batch, values, strict=True):
            found[key] = (value.StatusCode.name, value.Value, value.SourceTimestamp if key[0].NamespaceIndex else None)
    return found


def below(found, top):
    """The node and all that it has as a part, a subtype or a folder's content, at any depth."""
    downwards = {ua.NodeId(kind) for kind in DOWNWARDS}
    nodes, frontier = set(), [ua.NodeId(top)]
    while frontier:
        nodes.add(node := frontier.pop())
        children = [one for one in found[node, "References"] if one.IsForward and one.ReferenceTypeId in downwards]
        frontier += {plain(one.NodeId) for one in children} - nodes
    return nodes


def with_stated_differences(found, orphan):
    """What a direct walk should look like through the gateway, by "What a client can notice" in docs/gateway.md."""
    expected = {key: answer for key, answer in found.items() if key[0] != orphan}
    for key, answer in expected.items():
        if key[1] == "References" and not isinstance(answer, str):
            expected[key] = [one for one in answer if plain(one.NodeId) != orphan]

    def keep_only(key, bits):
        if key in expected and expected[key][0] == GOOD:
            name, variant, time = expected[key]
            expected[key] = (name, ua.Variant(variant.Value & bits, variant.VariantType), time)

    on_own_subscriptions = [
        IDS.ConditionType_ConditionRefresh,
        IDS.ConditionType_ConditionRefresh2,
        IDS.ServerType_GetMonitoredItems,
        IDS.ServerType_ResendData,
    ]
    for node in below(found, IDS.TypesFolder) - set(map(ua.NodeId, on_own_subscriptions)):
        keep_only((node, "UserExecutable"), False)
        keep_only((node, "UserAccessLevel"), ~WRITING)
    keep_only((ua.NodeId(IDS.Server_SetSubscriptionDurable), "UserExecutable"), False)
    return expected


@each_stack
async def test_someone_who_may_do_everything_finds_no_difference(site):
    erik, direct = await site.connect("erik"), await site.direct()
    straight, through = await walk(direct), await walk(erik)
    assert len(straight) > 40_000
    assert {site.id(path) for path in site.model.ids if path != ORPHAN} <= {node for node, _ in straight}

    expected = with_stated_differences(straight, site.id(ORPHAN))
    changing = below(straight, IDS.Server_ServerDiagnostics) | below(through, IDS.Server_ServerDiagnostics)
    clock = {(ua.NodeId(node), "Value") for node in (IDS.Server_ServerStatus, IDS.Server_ServerStatus_CurrentTime)}
    differences = sorted(
        f"{ua.ObjectIdNames.get(node.Identifier, node)} {what}: {expected.get((node, what))} / {through.get((node, what))}"[
            :400
        ]
        for node, what in (expected.keys() | through.keys()) - clock
        if node not in changing and expected.get((node, what)) != through.get((node, what))
    )
    assert not differences, f"{len(differences)} differences:\n" + "\n".join(differences[:60])


@each_stack
async def test_someone_who_may_not_is_told_nothing_of_a_hidden_node(site):
    """Every byte that the gateway sends to the client is searched."""
    tap = site.tap_on(site.gateway.port)
    olga, direct = await site.connect("olga", url=tap.url), await site.direct()
    hidden = [path for path in site.model.ids if SECRET in path]
    value = 123456.789
    site.upstream.set(DOSE, value)

    seen = {node for node, _ in await walk(olga)}
    assert {site.id(path) for path in (KETTLE, LEVEL, VALVE, OVERHEAT)} <= seen
    assert seen.isdisjoint(site.id(path) for path in hidden)

    # She has learnt the ids elsewhere.
    for attribute in ATTRIBUTES:
        assert set(await olga.read_all(hidden, attribute)) <= {DENIED, "BadNodeIdUnknown"}, attribute
    assert set(await olga.browse_all([olga.references_of(path) for path in hidden])) == {"BadNodeIdUnknown"}
    assert set(await olga.translate(LAB, GAIN, FORMULA, f"{LAB}/Valve", "0:Server/SecretOven")) == {"BadNoMatch"}
    assert isinstance(await olga.history(DOSE), str)
    assert (await olga.call(OVEN, PURGE, 1.0))[0] != GOOD
    registered = await olga.services.register_nodes([site.id(FORMULA)])
    assert await olga.read(registered[0]) in (DENIED, "BadNodeIdUnknown")
    watch = await olga.watch(LEVEL, DOSE, FORMULA, GAIN)
    await olga.watch(LAB, OVEN, attr=ATTRIBUTES.DisplayName)
    await status(watch.subscription.subscribe_events(site.id(OVEN)))
    events, all_events = await olga.watch_events(), await direct.watch_events()
    site.upstream.set(FORMULA, "Secret formula, changed")
    site.upstream.raise_alarm(FIRE, "Secret fire")
    await all_events.event("Secret fire")
    site.upstream.raise_alarm(OVERHEAT, "Visible")
    site.upstream.set(LEVEL, 77.0)
    await events.event("Visible")
    await watch.shows(LEVEL, 77.0)
    assert await olga.refresh(events) == GOOD
    await eventually(events.ends_of_refresh, 1)
    site.upstream.set(FORMULA, "Secret formula")

    answers = b"".join(tap.answered)
    assert b"Kettle" in answers and b"Visible" in answers
    # The standard's own types have names such as EccEncryptedSecret.
    for text in [path.rpartition("/")[2] for path in hidden] + [f"{SECRET} "]:
        assert text.encode() not in answers, text
    assert ua.ua_binary.Primitives.Double.pack(value) not in answers
