"""Browse, Read, Write and history."""

from datetime import UTC, datetime, timedelta

from asyncua import ua
from opc import DENIED, FERMENTER, GAIN, GOOD, KETTLE, LEVEL, SETPOINT, eventually, node, read, status, write

OTHER_SETPOINT = "uns/brewing/line-2/kettle/setpoint"
RANGE = f"{KETTLE}/range"


async def everything_below(parent):
    paths = set()
    for child in await parent.get_children():
        if child.nodeid.NamespaceIndex == 2:
            paths |= {child.nodeid.Identifier} | await everything_below(child)
    return paths


async def test_an_operator_sees_only_their_line(connect):
    seen = await everything_below((await connect("omar")).nodes.objects)
    line = "uns/brewing/line-2"
    assert seen == {"uns", "uns/brewing", line, f"{line}/kettle", f"{line}/kettle/level", OTHER_SETPOINT}
    assert {LEVEL, OTHER_SETPOINT, "galaxy"} < await everything_below((await connect("erik")).nodes.objects)
    assert await everything_below((await connect()).nodes.objects) == set()


async def test_a_hidden_node_cannot_be_reached_by_its_id_or_from_its_type(connect):
    client = await connect("omar")
    assert await node(client, KETTLE).get_references() == []
    for attribute in (ua.AttributeIds.Value, ua.AttributeIds.DisplayName, ua.AttributeIds.UserAccessLevel):
        assert await read(client, LEVEL, attribute) == DENIED
    variable_type = client.get_node(ua.ObjectIds.BaseDataVariableType)
    instances = await variable_type.get_references(ua.ObjectIds.HasTypeDefinition, ua.BrowseDirection.Inverse)
    seen = {reference.NodeId.Identifier for reference in instances if reference.NodeId.NamespaceIndex == 2}
    assert seen == {"uns/brewing/line-2/kettle/level", OTHER_SETPOINT}


async def test_a_browse_path_leads_only_where_browse_does(connect):
    client = await connect("omar")
    names = lambda path: ["0:Objects", *(f"2:{name}" for name in path.split("/"))]
    assert await client.nodes.root.get_child(names(OTHER_SETPOINT)) == node(client, OTHER_SETPOINT)
    assert await status(client.nodes.root.get_child(names(SETPOINT))) == "BadNoMatch"
    assert await status(node(client, KETTLE).get_child("2:setpoint")) == "BadNoMatch"


async def test_browse_next_decides_afresh(connect, policy):
    client = await connect("erik")
    parts = ua.BrowseDescription(NodeId=ua.NodeId(KETTLE, 2), ReferenceTypeId=ua.NodeId(ua.ObjectIds.HasComponent))
    first_page = ua.BrowseParameters(RequestedMaxReferencesPerNode=3, NodesToBrowse=[parts])
    first_page.View.Timestamp = ua.get_win_epoch()

    async def rest(page):
        if not page.ContinuationPoint:
            return page.References
        more = ua.BrowseNextParameters(ReleaseContinuationPoints=False, ContinuationPoints=[page.ContinuationPoint])
        return page.References + await rest((await client.uaclient.browse_next(more))[0])

    paged = await rest((await client.uaclient.browse(first_page))[0])
    children = await node(client, KETTLE).get_children()
    assert len(paged) == 8 and [reference.NodeId for reference in paged] == [child.nodeid for child in children]

    [page] = await client.uaclient.browse(first_page)
    await policy(f'to: "user:erik", at: {KETTLE}, deny: [Browse]')
    assert len(await rest(page)) == 3


async def test_an_operator_writes_the_setpoint_but_not_the_gain(plant, connect):
    client = await connect("olga")
    gain = await read(client, GAIN)
    assert await write(client, SETPOINT, 81.5) == GOOD
    assert await write(client, GAIN, gain + 1) == DENIED
    assert [await read(client, SETPOINT), await read(client, GAIN)] == [81.5, gain]

    def audited():
        records = plant.get("/v1/audit?user=olga", plant.admin_key)["records"]
        return {(SETPOINT, "Allow"), (GAIN, "NotGranted")} <= {(r.get("scope"), r.get("verdict")) for r in records}

    await eventually(audited, True)


async def test_writes_and_user_access_level_follow_the_classification(connect):
    drain = f"{FERMENTER}/drain-valve"
    expected = {
        "olga": {SETPOINT: (GOOD, 7), GAIN: (DENIED, 5), RANGE: (DENIED, 5), drain: (DENIED, 5)},
        "erik": {GAIN: (GOOD, 15), RANGE: (GOOD, 15), LEVEL: ("BadNotWritable", 13), drain: (DENIED, 13)},
        "carl": {SETPOINT: (DENIED, 5), OTHER_SETPOINT: (GOOD, 7)},
    }
    for user, tags in expected.items():
        client = await connect(user)
        for tag, outcome in tags.items():
            written = await write(client, tag, await read(client, tag))
            assert (written, await read(client, tag, ua.AttributeIds.UserAccessLevel)) == outcome, (user, tag)


async def test_a_write_that_cannot_be_made_says_why_only_to_those_who_may_write(connect):
    erik, omar = await connect("erik"), await connect("omar")
    assert [await write(client, SETPOINT, "hot") for client in (erik, omar)] == ["BadTypeMismatch", DENIED]
    name = ua.DataValue(ua.LocalizedText("renamed"))
    assert await status(node(erik, SETPOINT).write_attribute(ua.AttributeIds.DisplayName, name)) == DENIED
    assert await write(erik, f"{KETTLE}/nothing", 1.0) == "BadNodeIdUnknown"


async def test_a_grant_on_the_namespace_is_the_default_for_its_nodes(connect, policy):
    client = await connect("vera")
    assert await read(client, GAIN) == DENIED
    await policy('to: "user:vera", at: uns, allow: [Read]', nodes=["at: uns/brewing/line-2, inherit: none"])
    assert await read(client, GAIN) > 0
    assert await write(client, SETPOINT, 70.0) == DENIED
    assert await read(client, GAIN, ua.AttributeIds.DisplayName) == DENIED
    assert await read(client, OTHER_SETPOINT) == DENIED
    await policy('to: "user:vera", at: uns, deny: [Read]', f'to: "user:vera", at: {GAIN}, allow: [Read]')
    assert await read(client, GAIN) == DENIED


async def test_history_takes_its_own_right(connect, policy):
    client, tag = await connect("olga"), "uns/brewing/line-1/mash-tun/setpoint"
    start = datetime.now(UTC) - timedelta(hours=1)
    for value in (61.0, 62.0, 63.0):
        await write(client, tag, value)
    history = node(client, tag).read_raw_history
    assert [sample.Value.Value for sample in await history(start)] == [61.0, 62.0, 63.0]

    details = ua.ReadRawModifiedDetails(IsReadModified=False, StartTime=start, NumValuesPerNode=2)
    details.EndTime = start + timedelta(days=1)
    pages = [await node(client, tag).history_read(details) for _ in range(2)]
    last = await node(client, tag).history_read(details, pages[0].ContinuationPoint)
    assert [sample.Value.Value for sample in last.HistoryData.DataValues] == [63.0]

    await policy(f'to: "user:olga", at: {tag}, deny: [ReadHistory]')
    assert await read(client, tag) == 63.0
    assert await status(history(start)) == DENIED
    assert (await node(client, tag).history_read(details, pages[1].ContinuationPoint)).StatusCode.name == DENIED


async def test_each_change_to_history_takes_its_own_right(connect, policy):
    client, then = await connect("omar"), datetime(2020, 1, 1, tzinfo=UTC)
    tag, end = node(client, OTHER_SETPOINT), then + timedelta(days=1)
    samples = [ua.DataValue(ua.Variant(55.0), SourceTimestamp=then)]
    kinds = ua.PerformUpdateType.Insert, ua.PerformUpdateType.Replace, ua.PerformUpdateType.Update
    changes = [ua.UpdateDataDetails(NodeId=tag.nodeid, PerformInsertReplace=k, UpdateValues=samples) for k in kinds]
    changes.append(ua.DeleteRawModifiedDetails(NodeId=tag.nodeid, IsDeleteModified=False, StartTime=then, EndTime=end))

    for rights, expected, left in [
        ("Read", [DENIED, DENIED, DENIED, DENIED], []),
        ("InsertHistory", [GOOD, DENIED, DENIED, DENIED], [55.0]),
        ("ModifyHistory", [DENIED, GOOD, DENIED, DENIED], [55.0]),
        ("EditHistory", [GOOD, GOOD, GOOD, GOOD], []),
    ]:
        await policy(f'to: "user:omar", at: {OTHER_SETPOINT}, allow: [{rights}]')
        results = await client.uaclient.history_update(ua.HistoryUpdateParameters(HistoryUpdateDetails=changes))
        assert [result.StatusCode.name for result in results] == expected
        assert [sample.Value.Value for sample in await tag.read_raw_history(then, end)] == left
