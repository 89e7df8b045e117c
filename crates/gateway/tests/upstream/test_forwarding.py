"""What a client that is allowed gets through the gateway, from either stack."""

import pytest
from asyncua import ua
from deployment import each_stack
from model import (
    CURVE,
    DEPTH,
    KETTLE,
    LAMP,
    LEVEL,
    LIMITS,
    NAMESPACES,
    NOTE,
    RECIPE,
    RECIPE_ENCODING,
    SERIAL,
    SETPOINT,
    SPEED,
    START,
    VENDOR_LAMP,
)
from opc import GOOD, eventually, outcome, status

pytestmark = each_stack


async def test_ids_of_every_kind_and_namespace_indexes_are_the_upstreams(site):
    erik = await site.connect("erik")
    assert await erik.client.get_namespace_array() == ["http://opcfoundation.org/UA/", *NAMESPACES]
    values = {SETPOINT: 71.0, SPEED: 72.0, NOTE: "Grüße", LAMP: 1.0, VENDOR_LAMP: 2.0, DEPTH: 3.0}
    assert await erik.write_all(values) == [GOOD] * len(values)
    for client in (erik, await site.direct()):
        assert await client.read_all([*values, SERIAL]) == [*values.values(), "K-100"]


async def test_statuses_and_timestamps_are_the_upstreams(site):
    erik, direct = await site.connect("erik"), await site.direct()
    site.upstream.set(LEVEL, 12.0)
    through, straight = [await client.node(LEVEL).read_data_value() for client in (erik, direct)]
    assert (through.Value, through.SourceTimestamp) == (straight.Value, straight.SourceTimestamp)
    wrong_type = await direct.write(SETPOINT, "hot")
    assert await erik.write(SETPOINT, "hot") == wrong_type == "BadTypeMismatch"
    assert await erik.read(KETTLE) == await direct.read(KETTLE) == "BadAttributeIdInvalid"
    assert await erik.read(ua.NodeId("no such node", 2)) == "BadNodeIdUnknown"


async def test_a_structure_passes_unharmed_in_both_directions(site):
    erik, direct = await site.connect("erik"), await site.direct()
    recipe = await erik.read(RECIPE)
    assert recipe == await direct.read(RECIPE)
    assert recipe.TypeId == ua.NodeId.from_string(RECIPE_ENCODING)
    watch = await erik.watch(RECIPE)
    await watch.shows(RECIPE, recipe)
    changed = ua.ExtensionObject(recipe.TypeId, recipe.Body.replace(b"Pale ale", b"Dark ale"))
    assert changed != recipe
    for value in (changed, recipe):
        assert await erik.write(RECIPE, ua.Variant(value, ua.VariantType.ExtensionObject)) == GOOD
        assert await direct.read(RECIPE) == value
        await watch.shows(RECIPE, value)


async def test_an_array_of_100_000_values_and_a_long_text_pass(site):
    erik, direct = await site.connect("erik"), await site.direct()
    curve = [number / 2 for number in range(100_000)]
    assert await erik.read(CURVE) == curve
    watch = await erik.watch(CURVE)
    for values in ({CURVE: curve[::-1], NOTE: "x" * 200_000}, {CURVE: curve, NOTE: "none"}):
        assert await erik.write_all(values) == [GOOD, GOOD]
        assert await direct.read_all([*values]) == await erik.read_all([*values]) == [*values.values()]
        await eventually(lambda: watch.seen(CURVE)[-1:] == [values[CURVE]], True)  # noqa: B023


async def test_an_index_range_is_passed_on(site):
    part = ua.ReadParameters(NodesToRead=[ua.ReadValueId(site.id(CURVE), ua.AttributeIds.Value, "2:4")])
    [through], [straight] = [await one.services.read(part) for one in (await site.connect("erik"), await site.direct())]
    assert outcome(through) == outcome(straight)
    # asyncua ignores the range.
    assert site.upstream.stack == "asyncua" or outcome(through) == [1.0, 1.5, 2.0]


@pytest.mark.parametrize("page", [0, 7])
async def test_browse_and_browse_next_list_each_child_once(site, page):
    erik = await site.connect("erik")
    assert await erik.children("Line1/Many", page) == sorted(path.rpartition("/")[2] for path in site.model.many)


async def test_translated_and_registered_ids_can_be_used(site):
    erik = await site.connect("erik")
    around_the_cycle = DEPTH.replace("Loop/", "Loop/Inner/Innermost/Loop/")
    found = await erik.translate(LAMP, VENDOR_LAMP, around_the_cycle, "Line1/Nothing")
    assert found == [site.id(LAMP), site.id(VENDOR_LAMP), site.id(DEPTH), "BadNoMatch"]
    [registered] = await erik.services.register_nodes([site.id(SETPOINT)])
    assert await erik.write(registered, 64.0) == GOOD
    assert await erik.read_all([registered, SETPOINT]) == [64.0, 64.0]
    assert await status(erik.services.unregister_nodes([registered])) == GOOD


async def test_a_call_runs_once_and_returns_its_outputs(site):
    erik, before = await site.connect("erik"), site.upstream.calls()
    assert await erik.call(KETTLE, START, 21.0) == (GOOD, 42.0)
    assert site.upstream.calls() == [*before, site.model.ids[START]]


async def test_a_subscription_delivers_each_change_in_order(site):
    site.upstream.set(LEVEL, 0.0)
    watch = await (await site.connect("erik")).watch(LEVEL)
    for value in (0.0, 1.0, 2.0, 3.0):
        site.upstream.set(LEVEL, value)
        await watch.shows(LEVEL, value)
    assert watch.seen(LEVEL) == [0.0, 1.0, 2.0, 3.0]


async def test_a_deadband_holds_for_one_client_and_not_for_another(site):
    site.upstream.set(SPEED, 0.0)
    erik = await site.connect("erik")
    every, coarse = await erik.watch(SPEED), await erik.watch()
    await coarse.subscription.deadband_monitor(erik.node(SPEED), 10.0, queuesize=10)
    await coarse.shows(SPEED, 0.0)
    for value in (1.0, 2.0, 50.0):
        site.upstream.set(SPEED, value)
        await every.shows(SPEED, value)
    await coarse.shows(SPEED, 50.0)
    assert coarse.seen(SPEED) == [0.0, 50.0]


async def test_history_is_the_upstreams_whole_and_in_pages(site):
    erik, direct = await site.connect("erik"), await site.direct()
    for value in (31.0, 32.0, 33.0, 34.0, 35.0):
        site.upstream.set(LEVEL, value)
        await eventually(lambda: last(direct.history(LEVEL)), value)
    assert await erik.history(LEVEL) == await direct.history(LEVEL)
    pages = [await history_pages(client) for client in (erik, direct)]
    assert pages[0] == pages[1]
    # asyncua gives the first page and no continuation point.
    assert len(pages[0]) > 1 or site.upstream.stack == "asyncua"


async def last(history):
    return [None, *await history][-1]


async def history_pages(client):
    pages, point = [], None
    while point or not pages:
        result = await client.history_page(LEVEL, 3, point)
        result.StatusCode.check()
        pages.append([(outcome(value), value.SourceTimestamp) for value in result.HistoryData.DataValues])
        point = result.ContinuationPoint
    return pages


async def test_requests_are_split_to_the_upstreams_limits(site):
    erik, many = await site.connect("erik"), site.model.many
    values = {path: float(number) for number, path in enumerate(many)}
    assert await erik.write_all(values) == [GOOD] * len(many)
    assert await erik.read_all(many) == [*values.values()]
    watch = await erik.watch(*many)
    await eventually(lambda: [watch.seen(path)[-1:] for path in many], [[value] for value in values.values()])
    assert await erik.translate(*many[:50]) == [site.id(path) for path in many[:50]]
    assert len(await erik.services.register_nodes([site.id(path) for path in many[:50]])) == 50
    calls = [ua.CallMethodRequest(site.id(KETTLE), site.id(START), [ua.Variant(float(one))]) for one in range(25)]
    assert [result.OutputArguments[0].Value for result in await erik.services.call(calls)] == [*range(0, 50, 2)]
    assert len(await erik.browse_all([erik.references_of(path) for path in many])) == len(many)
    assert [result.StatusCode.name for result in await erik.history_pages([LEVEL] * 12)] == [GOOD] * 12

    for request, field, limit in [
        (ua.ReadRequest, "NodesToRead", "MaxNodesPerRead"),
        (ua.WriteRequest, "NodesToWrite", "MaxNodesPerWrite"),
        (ua.BrowseRequest, "NodesToBrowse", "MaxNodesPerBrowse"),
        (ua.CallRequest, "MethodsToCall", "MaxNodesPerMethodCall"),
        (ua.CreateMonitoredItemsRequest, "ItemsToCreate", "MaxMonitoredItemsPerCall"),
        (ua.HistoryReadRequest, "NodesToRead", "MaxNodesPerHistoryReadData"),
    ]:
        assert max(len(getattr(sent, field)) for sent in site.tap.requests(request)) <= LIMITS[limit], limit


async def test_clients_share_one_upstream_session_and_one_item(site):
    site.upstream.set(VENDOR_LAMP, 5.0)
    await eventually(lambda: site.upstream.items_on(VENDOR_LAMP), 0)
    watches = [await (await site.connect(user)).watch(VENDOR_LAMP) for user in ["erik", "olga"] * 3]
    for value in (5.0, 6.0):
        site.upstream.set(VENDOR_LAMP, value)
        for watch in watches:
            await watch.shows(VENDOR_LAMP, value)
    assert (site.upstream.sessions(), site.upstream.items_on(VENDOR_LAMP)) == (1, 1)

    # The item outlives the client that caused it, and goes with the last.
    for watch in watches[:-1]:
        await watch.subscription.delete()
    site.upstream.set(VENDOR_LAMP, 7.0)
    await watches[-1].shows(VENDOR_LAMP, 7.0)
    await watches[-1].subscription.delete()
    await eventually(lambda: site.upstream.items_on(VENDOR_LAMP), 0)
