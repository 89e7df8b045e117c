"""Ways round a deny that do not name the denied node."""

from datetime import UTC, datetime

import pytest
from asyncua import ua
from model import DOSE, FIRE, KETTLE, LAB, LAMP, NOTE, OVEN, OVERHEAT, RECIPE, SETPOINT
from opc import DENIED, GOOD, eventually, status
from visitor import SERVER, event_filter

ATTRIBUTES = ua.AttributeIds
ACKNOWLEDGE = ua.ObjectIds.AcknowledgeableConditionType_Acknowledge
on_asyncua = pytest.mark.parametrize("stack", ["asyncua"])


async def test_nobody_can_rename_a_node_out_from_under_its_rules(site):
    erik, before = await site.connect("erik"), len(site.tap.requests(ua.WriteRequest))
    assert await erik.write(SETPOINT, ua.QualifiedName("Other", 1), ATTRIBUTES.BrowseName) == "BadNotWritable"
    assert await erik.write(SETPOINT, ua.NodeId(1, 1), ATTRIBUTES.NodeId) == "BadNotWritable"
    assert len(site.tap.requests(ua.WriteRequest)) == before
    await erik.write(SETPOINT, ua.LocalizedText("Setpoint"), ATTRIBUTES.DisplayName)
    assert len(site.tap.requests(ua.WriteRequest)) == before + 1


async def test_a_deny_on_a_namesake_outlasts_a_change_of_its_id(site):
    olga = await site.connect("olga")
    await site.allow(f'to: "user:olga", at: "press/{LAMP} [i=1]", deny: [Write]')
    assert [await olga.write(LAMP, 1.0), await olga.write(SETPOINT, 1.0)] == [DENIED, GOOD]


async def test_a_structure_needs_the_right_on_each_of_its_members(own_site):
    site = own_site
    olga = await site.connect("olga")
    recipe = await olga.read(RECIPE)
    site.upstream.move(NOTE, RECIPE)
    await eventually(lambda: olga.children(RECIPE), ["Note"])

    await site.allow(nodes=[f"at: press/{RECIPE}/Note, classification: Tune"])
    await eventually(lambda: olga.read(RECIPE, ATTRIBUTES.UserAccessLevel), 1)
    assert [await olga.read(RECIPE), await olga.write(RECIPE, recipe)] == [recipe, DENIED]
    watch = await olga.watch(RECIPE)
    await watch.shows(RECIPE, recipe)
    await site.allow(f'to: "user:olga", at: press/{RECIPE}/Note, deny: [Read]')
    assert [await olga.read(RECIPE), await olga.write(RECIPE, recipe)] == [DENIED, GOOD]
    await watch.shows(RECIPE, DENIED)


async def test_a_structure_that_gains_a_member_in_silence_is_not_written_by_its_former_members(own_site):
    site = own_site
    olga = await site.connect("olga")
    await site.allow(nodes=[f"at: press/{RECIPE}/Note, classification: Tune"])
    recipe = await olga.read(RECIPE)
    assert await olga.write(RECIPE, recipe) == GOOD
    site.upstream.move(NOTE, RECIPE, announce=False)
    # The second status is for a scan that takes longer than a request waits.
    assert await olga.write(RECIPE, recipe) in [DENIED, "BadResourceUnavailable"]
    await eventually(lambda: olga.write(RECIPE, recipe), DENIED)


async def test_nothing_follows_a_structure_in_a_request_to_the_upstream(site):
    olga = await site.connect("olga")
    values = {LAMP: 1.0, RECIPE: await olga.read(RECIPE), SETPOINT: 2.0}
    assert await olga.write_all(values) == [GOOD] * 3
    sent = [[write.NodeId for write in one.NodesToWrite] for one in site.tap.requests(ua.WriteRequest)[-2:]]
    assert sent == [[site.id(LAMP), site.id(RECIPE)], [site.id(SETPOINT)]]


async def test_an_event_filter_cannot_ask_about_another_node(site):
    watch = await (await site.connect("olga")).watch()
    limit = ua.LiteralOperand(ua.Variant(5.0))
    for operand in [
        ua.AttributeOperand(NodeId=site.id(DOSE), AttributeId=ATTRIBUTES.Value),
        ua.SimpleAttributeOperand(site.id(KETTLE), [ua.QualifiedName("SecretGain", 1)], ATTRIBUTES.Value),
    ]:
        where = event_filter(ua.ContentFilterElement(ua.FilterOperator.GreaterThan, [operand, limit]))
        subscribing = watch.subscription.subscribe_events(SERVER, evfilter=where)
        assert await status(subscribing) == "BadMonitoredItemFilterInvalid"


@on_asyncua
async def test_a_condition_outside_the_address_space_is_judged_at_the_source_of_its_events(own_site):
    site, unlisted = own_site, {OVERHEAT: "ns=1;s=Program.Overheat", FIRE: "ns=1;s=Program.Fire"}
    olga, carl, erik = [await site.connect(user) for user in ("olga", "carl", "erik")]

    async def acknowledge(client, alarm):
        condition = ua.NodeId.from_string(unlisted[alarm])
        return (await client.call(condition, ACKNOWLEDGE, b"id", ua.LocalizedText("Seen")))[0]

    assert await acknowledge(olga, OVERHEAT) == "BadNodeIdUnknown"
    events = await erik.watch_events()
    for alarm, condition in unlisted.items():
        site.upstream.server.ask("rename_condition", site.model.ids[alarm], condition)
        site.upstream.raise_alarm(alarm, alarm)
        await events.event(alarm)
    assert [await acknowledge(carl, OVERHEAT), await acknowledge(olga, FIRE)] == [DENIED, DENIED]
    assert site.tap.requests(ua.CallRequest) == []
    await acknowledge(olga, OVERHEAT)
    [sent] = site.tap.requests(ua.CallRequest)
    assert sent.MethodsToCall[0].ObjectId.to_string() == unlisted[OVERHEAT]


@on_asyncua
async def test_a_method_that_objects_share_with_a_type_is_decided_for_each_object(own_site):
    site, reset = own_site, ua.ObjectIds.AlarmMetricsType_Reset
    olga = await site.connect("olga")
    assert await olga.call(KETTLE, reset) == ("BadMethodInvalid",)
    for holder in (KETTLE, OVEN):
        site.upstream.server.ask("share", site.model.ids[holder], f"i={reset}")
    # The model change event has the gateway scan again.
    site.upstream.move(DOSE, KETTLE)
    await eventually(lambda: olga.call(KETTLE, reset), (GOOD,))
    assert [await olga.call(OVEN, reset), await olga.read(reset, ATTRIBUTES.UserExecutable)] == [(DENIED,), True]
    await site.allow(f'to: "user:olga", at: press/{KETTLE}/Reset, deny: [Call]')
    assert [await olga.call(KETTLE, reset), await olga.read(reset, ATTRIBUTES.UserExecutable)] == [(DENIED,), False]
    assert site.upstream.calls() == [f"i={reset}"]


@on_asyncua
async def test_the_history_of_events_holds_only_those_that_the_reader_may_receive(own_site):
    site = own_site
    for alarm in (FIRE, OVERHEAT):
        site.upstream.raise_alarm(alarm, alarm)
    site.upstream.server.ask("keep_events", site.model.ids[FIRE], site.model.ids[OVERHEAT])

    async def messages(user):
        client, fields = await site.connect(user), event_filter()
        details = ua.ReadEventDetails(0, datetime(2020, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC), fields)
        result = await client.node(SERVER).history_read_events(details)
        if not result.StatusCode.is_good():
            return result.StatusCode.name
        assert all(len(event.EventFields) == len(fields.SelectClauses) for event in result.HistoryData.Events)
        return [event.EventFields[2].Value.Text for event in result.HistoryData.Events]

    assert [await messages("erik"), await messages("olga")] == [[FIRE, OVERHEAT], DENIED]
    await site.allow('to: "user:olga", at: press/Server, allow: [ReadHistory]')
    assert await messages("olga") == [OVERHEAT]


async def test_a_list_that_is_polled_is_decided_again_after_each_kind_of_change(own_site, plant):
    site = own_site
    lena, paths = await site.connect("lena"), [*site.model.many[10:30], SETPOINT, LAMP]
    values = await (await site.direct()).read_all(paths)
    assert [await lena.read_all(paths) for _ in range(3)] == [values] * 3
    site.upstream.set(LAMP, 9.0)
    assert await lena.read_all(paths) == [*values[:-1], 9.0]

    await site.allow(f'to: "user:lena", at: press/{SETPOINT}, deny: [Read]')
    assert await lena.read_all(paths) == [*values[:-2], DENIED, 9.0]
    await site.allow()
    assert [await lena.read_all(paths) for _ in range(2)] == [[*values[:-1], 9.0]] * 2

    plant.change_group("line-1-operators", "delete", "lena")
    try:
        await eventually(lambda: lena.read_all(paths), [DENIED] * len(paths))
    finally:
        plant.change_group("line-1-operators", "add", "lena")
    await eventually(lambda: lena.read_all(paths), [*values[:-1], 9.0])

    site.upstream.move(SETPOINT, LAB, announce=False)
    await eventually(lambda: lena.read_all(paths), [*values[:-2], DENIED, 9.0])
