"""Call, signed writes, and the alarm with its events."""

from asyncua import ua
from opc import DENIED, FERMENTER, GOOD, INSECURE, KETTLE, SETPOINT, Feed, call, eventually, node, read, write
from plant import PASSWORD

START_BOIL, SIGNED_WRITE, ALARM = f"{KETTLE}/start-boil", f"{FERMENTER}/signed-write", f"{KETTLE}/overheat"
OWN_ACKNOWLEDGE, TYPES_ACKNOWLEDGE = f"{ALARM}.Acknowledge", ua.ObjectIds.AcknowledgeableConditionType_Acknowledge


async def executable(client, method):
    return await read(client, method, ua.AttributeIds.UserExecutable)


async def events_of(client, notifier=ua.ObjectIds.Server):
    feed = await Feed.of(client)
    # The stack cannot serve the filter that asyncua would make.
    fields, any_event = ua.EventFilter(), ua.NodeId(ua.ObjectIds.BaseEventType)
    for field in ("EventId", "ActiveState/Id", "AckedState/Id"):
        path = [ua.QualifiedName(name) for name in field.split("/")]
        fields.SelectClauses.append(ua.SimpleAttributeOperand(any_event, path, ua.AttributeIds.Value))
    await feed.subscription.subscribe_events(notifier, evfilter=fields, queuesize=10)
    return feed.events


async def overheat(client, events):
    """Raises the alarm and lets it return. Gives the last event."""
    count = len(events)
    assert [await write(client, SETPOINT, degrees) for degrees in (105.0, 80.0)] == [GOOD, GOOD]
    await eventually(lambda: [getattr(event, "ActiveState/Id") for event in events[count:]][-2:], [True, False])
    return events[-1]


async def test_user_executable_is_true_only_with_call(connect):
    olga, carl = await connect("olga"), await connect("carl")
    await write(olga, SETPOINT, 80.0)
    assert await read(carl, START_BOIL, ua.AttributeIds.Executable) is True
    assert [await executable(carl, START_BOIL), await call(carl, KETTLE, START_BOIL)] == [False, DENIED]
    assert await read(olga, SETPOINT) == 80.0
    assert [await executable(olga, START_BOIL), await call(olga, KETTLE, START_BOIL)] == [True, GOOD]
    assert await read(olga, SETPOINT) == 100.0
    standard = await carl.get_node(TYPES_ACKNOWLEDGE).read_attribute(ua.AttributeIds.UserExecutable)
    assert standard.Value.Value is False


async def test_call_is_needed_on_the_method_and_on_its_object(connect, policy):
    client = await connect("carl")
    on_method, on_object = (f'to: "user:carl", at: {at}, allow: [Call]' for at in (START_BOIL, KETTLE))
    for grants, expected in [
        ([on_method], [False, DENIED]),
        ([on_object, f'to: "user:carl", at: {START_BOIL}, deny: [Call]'], [False, DENIED]),
        ([on_object], [True, GOOD]),
    ]:
        await policy(*grants)
        assert [await executable(client, START_BOIL), await call(client, KETTLE, START_BOIL)] == expected


async def test_a_method_cannot_be_called_through_another_object(connect):
    client, own_kettle = await connect("omar"), "uns/brewing/line-2/kettle"
    assert await call(client, own_kettle, START_BOIL) == "BadMethodInvalid"
    assert await call(client, own_kettle, TYPES_ACKNOWLEDGE, b"", ua.LocalizedText("")) == "BadMethodInvalid"


async def test_the_types_method_id_does_not_bypass_the_instances_rights(connect):
    olga, sara = await connect("olga"), await connect("sara")
    events = await events_of(olga)
    assert [await executable(client, OWN_ACKNOWLEDGE) for client in (olga, sara)] == [True, False]
    for method in (OWN_ACKNOWLEDGE, TYPES_ACKNOWLEDGE):
        arguments = (await overheat(olga, events)).EventId, ua.LocalizedText("seen")
        assert await call(sara, ALARM, method, *arguments) == DENIED
        assert await call(olga, ALARM, method, b"other", arguments[1]) == "BadEventIdUnknown"
        assert await call(olga, ALARM, method, *arguments) == GOOD
        await eventually(lambda: getattr(events[-1], "AckedState/Id"), True)


async def test_call_does_not_give_acknowledgement(connect, policy):
    await policy(f'to: "user:carl", at: {KETTLE}, allow: [Call]')
    assert await call(await connect("carl"), ALARM, TYPES_ACKNOWLEDGE, b"", ua.LocalizedText("")) == DENIED


async def test_an_event_is_checked_on_its_source_its_condition_and_its_type(connect, policy):
    olga, sara = await connect("olga"), await connect("sara")
    all_events, elsewhere = await events_of(olga), await events_of(olga, node(olga, FERMENTER))
    by_server, by_area = await events_of(sara), await events_of(sara, node(sara, "uns"))
    for scope in (SETPOINT, ALARM, "event-types/AlarmConditionType"):
        await policy(f'to: "user:sara", at: {scope}, deny: [ReceiveEvents]')
        await overheat(olga, all_events)
    await policy()
    await overheat(olga, all_events)
    # Events come in order, so one that leaked would be here before the last two.
    for events in (by_server, by_area):
        await eventually(lambda: [event.EventId for event in events], [event.EventId for event in all_events[-2:]])
    assert elsewhere == []


async def sign(client, tag, signer, password=PASSWORD, verifier=""):
    arguments = ua.NodeId(tag, 2), True, "batch 7", signer, password, verifier, PASSWORD
    return await call(client, FERMENTER, SIGNED_WRITE, *arguments)


async def test_a_secured_write_takes_a_signature_on_an_encrypted_channel(connect):
    tag = f"{FERMENTER}/drain-valve"
    for channel in ("", "signed"):
        client = await connect("olga", channel)
        assert [await executable(client, SIGNED_WRITE), await sign(client, tag, "olga")] == [False, INSECURE]
    client = await connect("olga", "encrypted")
    assert await executable(client, SIGNED_WRITE) is True
    for signer, password in [("", ""), ("lena", "wrong"), ("lena", ""), ("omar", PASSWORD)]:
        assert await sign(client, tag, signer, password) == DENIED
    assert await read(client, tag) is False
    assert await sign(client, tag, "olga") == GOOD
    assert await read(client, tag) is True


async def test_a_verified_write_takes_a_second_person(connect):
    client, tag = await connect("olga", "encrypted"), f"{FERMENTER}/release-batch"
    for verifier in ("", "olga", "lena"):
        assert await sign(client, tag, "olga", verifier=verifier) == DENIED
    assert await read(client, tag) is False
    assert await sign(client, tag, "olga", verifier="sara") == GOOD
    assert await read(client, tag) is True
