"""Events and alarms: who receives them, and who may acknowledge, confirm, shelve and refresh."""

import pytest
from asyncua import ua
from deployment import each_stack
from model import FIRE, KETTLE, OVEN, OVERHEAT
from opc import DENIED, GOOD, eventually
from visitor import SERVER

IDS = ua.ObjectIds
ACKNOWLEDGE, CONFIRM = IDS.AcknowledgeableConditionType_Acknowledge, IDS.AcknowledgeableConditionType_Confirm
SEEN = ua.LocalizedText("Seen")


async def raised(site, watch, alarm, message):
    site.upstream.raise_alarm(alarm, message)
    return await watch.event(message)


@each_stack
@pytest.mark.parametrize("notifier", [SERVER, KETTLE], ids=["server", "source"])
async def test_an_event_has_the_fields_that_the_upstream_gives(site, notifier):
    through, straight = [await one.watch_events(notifier) for one in (await site.connect("erik"), await site.direct())]
    event = await raised(site, through, OVERHEAT, "Too hot")
    assert event.get_event_props_as_fields_dict() == (await straight.event("Too hot")).get_event_props_as_fields_dict()
    assert (event.SourceNode, event.NodeId, event.Severity) == (site.id(KETTLE), site.id(OVERHEAT), 700)


@each_stack
async def test_the_filter_that_asyncua_makes_for_an_alarm_type_is_served(site):
    olga = await site.connect("olga")
    watch = await olga.watch()
    await watch.subscription.subscribe_alarms_and_conditions(SERVER, IDS.AlarmConditionType)
    assert (await raised(site, watch, OVERHEAT, "Filtered")).ConditionName == "Overheat"


@each_stack
async def test_a_where_clause_holds_for_its_own_client_only(site):
    erik = await site.connect("erik")
    name = ua.SimpleAttributeOperand(
        ua.NodeId(IDS.BaseEventType), [ua.QualifiedName("Severity")], ua.AttributeIds.Value
    )

    def at_least(severity):
        operands = [name, ua.LiteralOperand(ua.Variant(severity, ua.VariantType.UInt16))]
        return ua.ContentFilterElement(ua.FilterOperator.GreaterThanOrEqual, operands)

    grave, every = await erik.watch_events(SERVER, at_least(900)), await erik.watch_events(SERVER, at_least(1))
    for message in ("First", "Second"):
        await raised(site, every, OVERHEAT, message)
    assert grave.messages() == []


@each_stack
async def test_events_stop_with_the_right_and_resume_with_it(site):
    olga, erik = await (await site.connect("olga")).watch_events(), await (await site.connect("erik")).watch_events()
    await raised(site, olga, OVERHEAT, "Before")
    await site.allow(f'to: "user:olga", at: press/{KETTLE}, deny: [ReceiveEvents]')
    await raised(site, erik, OVERHEAT, "Meanwhile")
    await site.allow()
    await raised(site, olga, OVERHEAT, "After")
    assert "Meanwhile" not in olga.messages()


@each_stack
async def test_acknowledge_and_confirm_each_need_their_own_right(site):
    carl = await site.connect("carl")
    watch, before = await carl.watch_events(), site.upstream.calls()
    event = await raised(site, watch, OVERHEAT, "To acknowledge")
    await site.allow(f'to: "user:carl", at: press/{KETTLE}, allow: [Call]')
    assert await carl.call(OVERHEAT, ACKNOWLEDGE, event.EventId, SEEN) == (DENIED,)
    await site.allow(f'to: "user:carl", at: press/{KETTLE}, allow: [AlarmAcknowledge]')
    assert await carl.call(OVERHEAT, CONFIRM, event.EventId, SEEN) == (DENIED,)
    assert site.upstream.calls() == before
    count = len(watch.events)
    assert await carl.call(OVERHEAT, ACKNOWLEDGE, event.EventId, SEEN) == (GOOD,)
    if site.upstream.stack == "node-opcua":
        # It takes only the id of the latest event, which the acknowledgement has caused.
        await eventually(lambda: len(watch.events) > count, True)
    await site.allow(f'to: "user:carl", at: press/{KETTLE}, allow: [AlarmConfirm]')
    assert await carl.call(OVERHEAT, CONFIRM, watch.events[-1].EventId, SEEN) == (GOOD,)
    assert site.upstream.calls() == [*before, "Acknowledge", "Confirm"]


async def test_the_alarms_own_method_needs_the_same_right_as_the_types(site):
    carl = await site.connect("carl")
    event = await raised(site, await carl.watch_events(), OVERHEAT, "Own method")
    [own] = await carl.translate(f"{OVERHEAT}/0:Acknowledge")
    for right, executable, expected in [("Call", False, DENIED), ("AlarmAcknowledge", True, GOOD)]:
        await site.allow(f'to: "user:carl", at: press/{KETTLE}, allow: [{right}]')
        assert await carl.read(own, ua.AttributeIds.UserExecutable) is executable
        assert await carl.call(OVERHEAT, own, event.EventId, SEEN) == (expected,)


@each_stack
async def test_a_hidden_alarm_cannot_be_acknowledged(site):
    olga, before = await site.connect("olga"), site.upstream.calls()
    event = await raised(site, await (await site.connect("erik")).watch_events(), FIRE, "Secret smoke")
    for target in (FIRE, OVEN):
        assert (await olga.call(target, ACKNOWLEDGE, event.EventId, SEEN))[0] in (DENIED, "BadNodeIdUnknown")
    assert site.upstream.calls() == before


async def test_shelving_needs_its_own_right(site):
    olga, direct = await site.connect("olga"), await site.direct()
    shelving = f"{OVERHEAT}/0:ShelvingState"
    machine, state = await olga.translate(shelving, f"{shelving}/0:CurrentState")
    shelve, unshelve = IDS.ShelvedStateMachineType_OneShotShelve, IDS.ShelvedStateMachineType_Unshelve
    own = await olga.translate(f"{shelving}/0:OneShotShelve", f"{shelving}/0:Unshelve")
    for target, method in [(machine, shelve), (machine, own[0]), (OVERHEAT, shelve)]:
        assert await olga.call(target, method) == (DENIED,)
    await site.allow(f'to: "user:olga", at: press/{KETTLE}, allow: [AlarmShelve]')
    for method, expected in zip([*own, shelve, unshelve], ["OneShotShelved", "Unshelved"] * 2, strict=True):
        assert await olga.call(machine, method) == (GOOD,)
        assert (await direct.read(state)).Text == expected


@each_stack
async def test_condition_refresh_gives_its_caller_the_alarms_that_they_may_see(site):
    erik, olga = await site.connect("erik"), await site.connect("olga")
    bystander = await erik.watch_events()
    await raised(site, bystander, FIRE, "Secret standing")
    await raised(site, bystander, OVERHEAT, "Standing")
    count = len(bystander.events)
    for client, alarms in [(olga, [OVERHEAT]), (erik, [OVERHEAT, FIRE])]:
        watch = await client.watch_events()
        assert await client.refresh(watch) == GOOD
        await eventually(watch.ends_of_refresh, 1)
        start, *standing, end = watch.events
        assert (start.EventType.Identifier, end.EventType.Identifier) == (
            IDS.RefreshStartEventType,
            IDS.RefreshEndEventType,
        )
        assert {event.NodeId for event in standing} == {site.id(alarm) for alarm in alarms}
    await raised(site, bystander, OVERHEAT, "After the refresh")
    assert {event.Message.Text for event in bystander.events[count:]} == {"After the refresh"}
    assert await olga.refresh(bystander) in ("BadSubscriptionIdInvalid", DENIED)
