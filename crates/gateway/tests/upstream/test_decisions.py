"""What the policy refuses, on nodes with one route and with several, and how a change of policy takes effect."""

from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary
from deployment import each_stack
from model import (
    DEPTH,
    DOSE,
    FORMULA,
    KETTLE,
    LAB,
    LAMP,
    LEVEL,
    NAMESPACES,
    ORPHAN,
    OVEN,
    PUMP,
    PURGE,
    SERIAL,
    SETPOINT,
    SPEED,
    START,
    VALVE,
    VENDOR_LAMP,
)
from opc import DENIED, GOOD, INSECURE, eventually, status

IDS, ATTRIBUTES = ua.ObjectIds, ua.AttributeIds
UNKNOWN = "BadNodeIdUnknown"
REFUSED = (DENIED, UNKNOWN)


@each_stack
async def test_a_refused_write_or_call_never_reaches_the_upstream(site):
    carl = await site.connect("carl")
    site.upstream.set(SETPOINT, 60.0)
    sent = [len(site.tap.requests(kind)) for kind in (ua.WriteRequest, ua.CallRequest)]
    assert await carl.write(SETPOINT, 99.0) == DENIED
    assert await carl.write(SETPOINT, ua.LocalizedText("Renamed"), ATTRIBUTES.DisplayName) == DENIED
    assert await carl.call(KETTLE, START, 1.0) == (DENIED,)
    assert await carl.read(SETPOINT) == 60.0
    assert [len(site.tap.requests(kind)) for kind in (ua.WriteRequest, ua.CallRequest)] == sent


@each_stack
async def test_each_node_of_a_request_is_decided_alone(site):
    olga = await site.connect("olga")
    site.upstream.set(SPEED, 8.0)
    first, refused, third = await olga.write_all({SETPOINT: 61.0, SPEED: 9.0, LAMP: 62.0})
    assert (first, third) == (GOOD, GOOD) and refused in REFUSED
    refused, *values = await olga.read_all([SPEED, SETPOINT, LAMP])
    assert values == [61.0, 62.0] and refused in REFUSED
    assert await (await site.direct()).read(SPEED) == 8.0


@each_stack
async def test_user_access_level_and_user_executable_tell_the_truth(site):
    olga, carl = await site.connect("olga"), await site.connect("carl")
    nodes = [SETPOINT, LEVEL, SERIAL]
    assert await carl.read_all(nodes, ATTRIBUTES.AccessLevel) == [3, 7, 1]
    assert await carl.read_all(nodes, ATTRIBUTES.UserAccessLevel) == [1, 5, 1]
    assert await olga.read_all(nodes, ATTRIBUTES.UserAccessLevel) == [3, 7, 1]
    assert [await one.read(START, ATTRIBUTES.UserExecutable) for one in (olga, carl)] == [True, False]
    assert await carl.read(START, ATTRIBUTES.Executable) is True
    watch = await carl.watch(SETPOINT, attr=ATTRIBUTES.UserAccessLevel)
    await watch.shows(SETPOINT, 1)
    await site.allow(f'to: "user:carl", at: press/{SETPOINT}, allow: [Write]')
    assert await carl.read(SETPOINT, ATTRIBUTES.UserAccessLevel) == 3
    await watch.shows(SETPOINT, 3)


async def test_browse_read_and_history_are_rights_of_their_own(site):
    vera = await site.connect("vera")
    site.upstream.set(LEVEL, 4.0)
    for rights, value, has_history in [
        ("Browse", DENIED, False),
        ("ViewBasic", 4.0, False),
        ("Browse, ReadHistory", DENIED, True),
    ]:
        await site.allow(f'to: "user:vera", at: press/{LEVEL}, allow: [{rights}]')
        assert await vera.children(KETTLE) == ["Level"]
        assert await vera.read(LEVEL) == value
        history = await vera.history(LEVEL)
        assert isinstance(history, list) if has_history else history == DENIED


async def test_a_change_of_history_needs_its_own_right(site):
    olga, request = await site.connect("olga"), ua.HistoryUpdateRequest()
    value = ua.DataValue(1.0, SourceTimestamp=datetime(2021, 1, 1, tzinfo=UTC))
    request.Parameters.HistoryUpdateDetails = [
        ua.UpdateDataDetails(site.id(LEVEL), ua.PerformUpdateType.Insert, [value])
    ]
    for right in ("Write", "ModifyHistory"):
        await site.allow(f'to: "user:olga", at: press/{LEVEL}, allow: [{right}]')
        [result] = struct_from_binary(ua.HistoryUpdateResponse, await olga.send(request)).Results
        assert (result.StatusCode.name, site.tap.requests(ua.HistoryUpdateRequest)) == (DENIED, [])
    await site.allow(f'to: "user:olga", at: press/{LEVEL}, allow: [InsertHistory]')
    # Neither stack has this service, so all that can be seen is that it was asked.
    await status(olga.send(request))
    [forwarded] = site.tap.requests(ua.HistoryUpdateRequest)
    assert forwarded.HistoryUpdateDetails[0].NodeId == site.id(LEVEL)


async def test_a_page_of_history_or_references_is_decided_when_it_is_asked_for(site):
    olga = await site.connect("olga")
    for value in (1.0, 2.0, 3.0):
        site.upstream.set(LEVEL, value)
    point = (await olga.history_page(LEVEL, 1)).ContinuationPoint
    [page] = await olga.services.browse(
        ua.BrowseParameters(ua.ViewDescription(Timestamp=ua.get_win_epoch()), 5, [olga.references_of("Line1/Many")])
    )
    assert point and page.ContinuationPoint
    await site.allow('to: "user:olga", at: press/Line1, deny: [All]')
    refused = await olga.history_page(LEVEL, 1, point)
    assert refused.StatusCode.name in REFUSED and not getattr(refused.HistoryData, "DataValues", None)
    [rest] = await olga.services.browse_next(ua.BrowseNextParameters(False, [page.ContinuationPoint]))
    assert [one for one in rest.References or [] if one.NodeId.NamespaceIndex] == []


async def test_a_continuation_point_serves_only_its_own_session_and_node(site):
    erik, olga = await site.connect("erik"), await site.connect("olga")
    for value in (1001.0, 1002.0, 1003.0):
        site.upstream.set(DOSE, value)
    for client in (olga, erik):
        point = (await erik.history_page(DOSE, 1)).ContinuationPoint
        assert (await client.history_page(LEVEL, 1, point)).StatusCode.name == "BadContinuationPointInvalid"


@each_stack
async def test_a_method_cannot_be_called_through_an_object_that_is_allowed(site):
    olga, before = await site.connect("olga"), site.upstream.calls()
    for target, method in [(KETTLE, PURGE), (OVEN, START), (OVEN, PURGE)]:
        assert (await olga.call(target, method, 1.0))[0] in (*REFUSED, "BadMethodInvalid")
    assert site.upstream.calls() == before


@each_stack
@pytest.mark.parametrize("interval", [0, 100])
async def test_a_revocation_reaches_a_value_that_does_not_change_and_data_resumes(site, interval):
    site.upstream.set(LEVEL, 40.0)
    olga, erik = [
        await (await site.connect(user)).watch(LEVEL, sampling_interval=interval) for user in ("olga", "erik")
    ]
    deny = f'to: "user:olga", at: press/{LEVEL}, deny: [Read]'
    await olga.shows(LEVEL, 40.0)
    await site.allow(deny)
    await olga.shows(LEVEL, DENIED)
    await site.allow()
    await olga.shows(LEVEL, 40.0)

    await site.allow(deny)
    await olga.shows(LEVEL, DENIED)
    for value in (41.0, 42.0):
        site.upstream.set(LEVEL, value)
        await erik.shows(LEVEL, value)
    await site.allow()
    await olga.shows(LEVEL, 42.0)
    assert olga.seen(LEVEL) == [40.0, DENIED, 40.0, DENIED, 42.0]
    assert erik.seen(LEVEL) == [40.0, 41.0, 42.0]


async def test_an_item_that_is_refused_at_first_delivers_once_it_is_allowed(site):
    site.upstream.set(LEVEL, 43.0)
    await site.allow(f'to: "user:olga", at: press/{LEVEL}, deny: [Read]')
    watch = await (await site.connect("olga")).watch(LEVEL)
    await watch.shows(LEVEL, DENIED)
    await site.allow()
    await watch.shows(LEVEL, 43.0)


async def test_leaving_a_group_in_the_directory_revokes_too(site, plant):
    site.upstream.set(LEVEL, 44.0)
    watch = await (await site.connect("lena")).watch(LEVEL)
    await watch.shows(LEVEL, 44.0)
    plant.change_group("line-1-operators", "delete", "lena")
    try:
        await eventually(lambda: watch.seen(LEVEL)[-1] in REFUSED, True)
    finally:
        plant.change_group("line-1-operators", "add", "lena")
    await watch.shows(LEVEL, 44.0)


@each_stack
async def test_a_second_route_gives_nothing_and_a_deny_on_it_binds(site):
    olga, omar = await site.connect("olga"), await site.connect("omar")
    await site.allow('to: "user:omar", at: press/Line2, allow: [Operator]')
    assert [await omar.write(SPEED, 1.0), await olga.write(PUMP, 1.0)] == [GOOD, GOOD]
    assert await omar.write(PUMP, 2.0) in REFUSED
    assert await omar.children("Line2") == ["Mixer"]
    await site.allow('to: "user:olga", at: press/Line2, deny: [Write]')
    assert [await olga.write(PUMP, 3.0), await olga.read(PUMP)] == [DENIED, 1.0]
    assert await olga.read(PUMP, ATTRIBUTES.UserAccessLevel) == 1


@pytest.mark.parametrize(
    ("declaration", "expected"),
    [
        ("classification: ViewOnly", "BadNotWritable"),
        ("classification: Tune", DENIED),
        ("classification: SecuredWrite", DENIED),
        ("restrictions: [encryption]", INSECURE),
        ("require: {write: {all_of: [SecurityZones/Lab]}}", DENIED),
    ],
)
async def test_a_declaration_on_a_second_route_binds(site, declaration, expected):
    olga = await site.connect("olga")
    assert await olga.write(VALVE, 1.0) == GOOD
    await site.allow(nodes=[f"at: press/{LAB}, {declaration}"])
    assert [await olga.write(VALVE, 2.0), await olga.write(PUMP, 2.0)] == [expected, GOOD]


@each_stack
async def test_a_route_does_not_go_round_a_cycle(site):
    olga = await site.connect("olga")
    await site.allow('to: "user:olga", at: press/Line1/Loop/Inner/Innermost, deny: [All]')
    assert await olga.children("Line1/Loop") == ["Inner"]
    assert await olga.read(DEPTH) in REFUSED


@each_stack
async def test_siblings_of_one_name_are_kept_apart(site):
    olga = await site.connect("olga")
    for denied, expected in [(LAMP, [DENIED, GOOD]), (VENDOR_LAMP, [GOOD, DENIED])]:
        await site.allow(f"to: \"user:olga\", at: 'press/{KETTLE}/Lamp [{site.sibling_id(denied)}]', deny: [Write]")
        assert await olga.write_all({LAMP: 1.0, VENDOR_LAMP: 1.0}) == expected


@each_stack
async def test_a_node_without_a_route_is_refused_until_the_policy_places_it(site):
    erik = await site.connect("erik")
    assert await erik.read(ORPHAN) in REFUSED
    assert await erik.write(ORPHAN, "changed") in REFUSED
    await site.allow(nodes=[f'at: press/Spare/Orphan, id: "nsu={NAMESPACES[0]};i={site.id(ORPHAN).Identifier}"'])
    assert await erik.read(ORPHAN) == "Secret orphan"


async def test_a_declared_id_places_its_node(site):
    olga = await site.connect("olga")
    await site.allow(
        nodes=[
            f'at: press/Line1/Lent, id: "nsu={NAMESPACES[0]};i={site.id(FORMULA).Identifier}"',
            f'at: press/Elsewhere, id: "nsu={NAMESPACES[0]};i={site.id(SETPOINT).Identifier}"',
        ]
    )
    assert await olga.read(FORMULA) == "Secret formula"
    assert await olga.write(SETPOINT, 1.0) in REFUSED


@each_stack
async def test_someone_without_rights_reads_types_but_not_the_upstreams_diagnostics(site):
    vera = await site.connect("vera")
    assert await vera.children(IDS.ObjectsFolder) == ["Server"]
    assert await vera.read(IDS.Server_ServerStatus_State) == 0
    assert (await vera.read(ua.NodeId(3001, 2), ATTRIBUTES.DataTypeDefinition)).Fields[0].Name == "Title"
    for node in (
        IDS.Server_ServerDiagnostics_ServerDiagnosticsSummary,
        IDS.Server_ServerDiagnostics_SessionsDiagnosticsSummary_SessionSecurityDiagnosticsArray,
        IDS.Server_ServerDiagnostics_SubscriptionDiagnosticsArray,
        IDS.ServerConfiguration_SupportedPrivateKeyFormats,
    ):
        assert await vera.read(node) in REFUSED
    sent = [len(site.tap.requests(kind)) for kind in (ua.WriteRequest, ua.CallRequest)]
    assert await vera.write(IDS.Server_ServerDiagnostics_EnabledFlag, True) in REFUSED
    assert await vera.write(ua.NodeId(3001, 2), ua.LocalizedText("Renamed"), ATTRIBUTES.DisplayName) != GOOD
    assert (await vera.call(IDS.ServerConfiguration, IDS.ServerConfiguration_ApplyChanges))[0] in REFUSED
    assert (await vera.call(IDS.Server, IDS.Server_GetMonitoredItems, ua.Variant(1, ua.VariantType.UInt32)))[0] != GOOD
    assert [len(site.tap.requests(kind)) for kind in (ua.WriteRequest, ua.CallRequest)] == sent


async def test_a_service_that_is_not_forwarded_is_refused_even_to_someone_who_may_do_everything(site):
    erik = await site.connect("erik")
    kettle, pump, organizes = site.id(KETTLE), site.id(PUMP), ua.NodeId(IDS.Organizes)
    requests = [
        request()
        for request in (
            ua.AddNodesRequest,
            ua.DeleteNodesRequest,
            ua.AddReferencesRequest,
            ua.DeleteReferencesRequest,
            ua.QueryFirstRequest,
        )
    ]
    requests[0].Parameters.NodesToAdd = [
        ua.AddNodesItem(
            kettle,
            organizes,
            BrowseName=ua.QualifiedName("New", 1),
            NodeClass=ua.NodeClass.Object,
            NodeAttributes=ua.ObjectAttributes(),
        )
    ]
    requests[1].Parameters.NodesToDelete = [ua.DeleteNodesItem(pump, True)]
    requests[2].Parameters.ReferencesToAdd = [
        ua.AddReferencesItem(kettle, organizes, True, None, pump, ua.NodeClass.Variable)
    ]
    requests[3].Parameters.ReferencesToDelete = [ua.DeleteReferencesItem(site.id("Line2"), organizes, True, pump, True)]
    for request in requests:
        assert await status(erik.send(request)) == "BadServiceUnsupported"
        assert site.tap.requests(type(request)) == []
    assert await erik.read(SERIAL) == "K-100"


async def test_a_wrong_password_is_refused_and_an_anonymous_client_has_no_rights(site):
    assert await status(site.connect("olga", password="wrong")) in (DENIED, "BadIdentityTokenRejected")
    assert await (await site.connect(None)).read(SETPOINT) in REFUSED
