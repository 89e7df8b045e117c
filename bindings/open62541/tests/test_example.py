"""The example, with the sample policy: olga runs line 1, carl is a contractor, and erik is an engineer."""

import asyncio
import json
import os
import socket
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from opc import (
    DENIED,
    FERMENTER,
    GAIN,
    GOOD,
    INSECURE,
    KETTLE,
    LEVEL,
    RECIPE,
    SETPOINT,
    Feed,
    eventually,
    outcome,
    status,
)
from plant import free_port, run, wait_for_port

SPEED, START_BOIL = "uns/packaging/bottling/filler/speed", f"{KETTLE}/start-boil"
Attribute = ua.AttributeIds


def node(client, path):
    return client.get_node(f"ns=1;s={path}")


async def read(client, path, attribute=Attribute.Value):
    return outcome(await node(client, path).read_attribute(attribute, raise_on_bad_status=False))


async def write(client, path, value):
    return await status(node(client, path).write_value(value))


async def subscribe(client, path, **options):
    feed = await Feed.of(client)
    await feed.subscription.subscribe_data_change(node(client, path), **options)
    return feed


async def admin(*arguments):
    return await asyncio.to_thread(run, "demo-admin.sh", *arguments)


async def recorded(**fields):
    await admin("recorded", *(json.dumps({key: value}, separators=(",", ":"))[1:-1] for key, value in fields.items()))


async def sessions_of(user):
    return (await admin("sessions", "--user", user, "--json")).count('"id"')


@pytest.fixture
async def policy(connect):
    """Installs the sample policy with more grants. Afterwards it waits until olga has her rights again."""
    yield lambda *grants: admin("policy", *grants)
    await admin("policy")
    olga = await connect("olga")
    await eventually(lambda: read(olga, SETPOINT, Attribute.UserAccessLevel), 0b1000111)


async def test_sign_in(connect):
    assert await read(await connect("olga"), LEVEL) == 80
    for user, password in [("olga", "wrong"), ("nobody", "demo"), ("uma", "demo\0x"), ("sara", "")]:
        assert await status(connect(user, password)) == DENIED
    anonymous = await connect()
    assert await read(anonymous, LEVEL) == DENIED
    assert await anonymous.get_namespace_array()
    await recorded(kind="sign_in_failed", user="olga")


async def test_a_session_can_be_activated_again_and_again(connect):
    omar = await connect("omar")
    for _ in range(3):
        await omar.activate_session(username="omar", password="demo")
    assert await status(omar.activate_session(username="omar", password="wrong")) == DENIED
    assert await status(omar.activate_session(username="erik", password="demo")) != GOOD
    assert await read(omar, "uns/brewing", Attribute.NodeClass) == ua.NodeClass.Object
    assert await read(omar, LEVEL) == DENIED
    await eventually(lambda: sessions_of("omar"), 1)
    await omar.disconnect()
    await eventually(lambda: sessions_of("omar"), 0)


async def test_read_and_browse(connect):
    olga, carl = await connect("olga"), await connect("carl")
    assert [await read(olga, path) for path in (GAIN, SPEED, RECIPE)] == [1.5, DENIED, DENIED]
    assert await read(olga, SPEED, Attribute.DisplayName) == DENIED
    assert [await read(who, SETPOINT, Attribute.UserAccessLevel) & 0b1111 for who in (olga, carl)] == [0b111, 0b101]
    assert await olga.nodes.objects.get_child(["1:uns", "1:brewing", "1:line-1"]) == node(olga, "uns/brewing/line-1")
    assert await status(olga.nodes.objects.get_child(["1:uns", "1:packaging"])) == "BadNoMatch"
    assert await node(olga, "uns/packaging").get_children() == []
    # The manual states this limit: a child that may not be browsed is listed all the same.
    assert node(olga, "uns/packaging") in await node(olga, "uns").get_children()
    await recorded(user="olga", operation="Read", reason="insecure_channel")


async def test_write(connect):
    olga, carl, erik = await connect("olga"), await connect("carl"), await connect("erik")
    assert await write(olga, SETPOINT, 72.5) == GOOD
    assert await write(carl, SETPOINT, 99.5) == DENIED
    assert await read(carl, SETPOINT) == 72.5
    refusals = {
        GAIN: DENIED,
        LEVEL: "BadNotWritable",
        RECIPE: INSECURE,
        f"{FERMENTER}/drain-valve": DENIED,
        SPEED: DENIED,
    }
    assert {path: await write(olga, path, 3.5) for path in refusals} == refusals
    assert 3.5 not in [await read(erik, path) for path in refusals]
    assert [await write(erik, SPEED, speed) for speed in (500.5, -1.5)] == [GOOD, "BadOutOfRange"]
    assert await read(erik, SPEED) == 500.5

    await recorded(user="olga", value="72.5", reason="granted", upstream_status=0)
    await recorded(user="carl", value="99.5", reason="denied")
    await recorded(user="erik", value="-1.5", upstream_status=ua.StatusCodes.BadOutOfRange)


async def test_nobody_changes_the_address_space(connect):
    erik = await connect("erik")
    name = ua.DataValue(ua.LocalizedText("x"))
    assert await status(node(erik, SETPOINT).write_attribute(Attribute.DisplayName, name)) != GOOD
    assert await status(node(erik, KETTLE).add_object(1, "x")) == DENIED
    assert await status(node(erik, GAIN).add_reference(node(erik, LEVEL), ua.ObjectIds.HasComponent)) == DENIED
    _, [deleted] = await erik.delete_nodes([node(erik, GAIN)])
    assert deleted.name == DENIED


async def test_call(connect, policy):
    olga, carl = await connect("olga"), await connect("carl")

    def boil(client, temperature):
        return status(node(client, KETTLE).call_method(node(client, START_BOIL).nodeid, temperature))

    assert [await boil(olga, 100.5), await boil(carl, 50.5)] == [GOOD, DENIED]
    assert await read(olga, f"{KETTLE}/temperature") == 100.5
    assert [await read(who, START_BOIL, Attribute.UserExecutable) for who in (olga, carl)] == [True, False]
    [argument] = await (await node(olga, START_BOIL).get_child("0:InputArguments")).read_value()
    assert argument.Name == "temperature"
    await recorded(user="olga", operation="Call", value="100.5", upstream_status=0)
    await recorded(user="carl", operation="Call", reason="no_grant")

    # The right to call the method is not enough without that on its object.
    await policy(f'to: "user:carl", at: {START_BOIL}, allow: [Call]')
    await eventually(lambda: read(carl, START_BOIL, Attribute.UserExecutable), True)
    assert await boil(carl, 50.5) == DENIED


async def history(client, *paths):
    """For each path its values, or the name of its status."""
    now = datetime.now(UTC)
    details = ua.ReadRawModifiedDetails(False, now - timedelta(days=1), now + timedelta(days=1), 0, False)
    nodes = [ua.HistoryReadValueId(node(client, path).nodeid) for path in paths]
    request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, nodes)
    return [
        [value.Value.Value for value in result.HistoryData.DataValues]
        if result.StatusCode.is_good()
        else result.StatusCode.name
        for result in await client.uaclient.history_read(request)
    ]


async def insert(client, value):
    past = ua.DataValue(ua.Variant(value), SourceTimestamp=datetime.now(UTC) - timedelta(hours=1))
    request = ua.HistoryUpdateRequest()
    details = ua.UpdateDataDetails(node(client, SETPOINT).nodeid, ua.PerformUpdateType.Insert, [past])
    request.Parameters.HistoryUpdateDetails = [details]
    answer = await client.uaclient.protocol.send_request(request)
    return ua.ua_binary.struct_from_binary(ua.HistoryUpdateResponse, answer).Results[0].StatusCode.name


async def test_history(connect, policy):
    olga, erik = await connect("olga"), await connect("erik")
    assert [await write(olga, SETPOINT, value) for value in (61.25, 62.25)] == [GOOD, GOOD]
    assert [await insert(olga, 11.25), await insert(erik, 12.25)] == [DENIED, GOOD]
    refused, values, unknown = await history(olga, SPEED, SETPOINT, "elsewhere")
    assert (refused, unknown) == (DENIED, DENIED)
    assert values[0] == 12.25 and values[-2:] == [61.25, 62.25] and 11.25 not in values
    await recorded(user="erik", operation="HistoryInsert", upstream_status=0)
    await recorded(user="olga", operation="HistoryInsert", reason="no_grant")

    await policy(f'to: "user:olga", at: {KETTLE}, deny: [ReadHistory]')
    await eventually(lambda: history(olga, SETPOINT), [DENIED])
    assert await read(olga, SETPOINT) == 62.25
    await recorded(user="olga", operation="HistoryRead", reason="denied")


@pytest.mark.parametrize("interval", [0, 100])
async def test_a_revocation_stops_a_subscription_and_it_resumes(connect, policy, interval):
    olga, erik = await connect("olga"), await connect("erik")
    feed, witness = [await subscribe(who, SETPOINT, sampling_interval=interval) for who in (olga, erik)]
    await write(erik, SETPOINT, 1.5)
    await feed.shows(SETPOINT, 1.5)

    await admin("revoke")
    await feed.shows(SETPOINT, DENIED)
    assert [await read(olga, SETPOINT), await write(olga, SETPOINT, 9.5)] == [DENIED, DENIED]
    for value in (2.5, 3.5):
        await write(erik, SETPOINT, value)
        await witness.shows(SETPOINT, value)

    await policy()
    await feed.shows(SETPOINT, 3.5)
    assert 2.5 not in feed.seen[SETPOINT]


async def test_a_session_that_the_administrator_closes_is_refused(connect):
    sara = await connect("sara")
    assert await read(sara, LEVEL) == 80
    await admin("sessions", "close", "--user", "sara")
    await eventually(lambda: read(sara, LEVEL), DENIED)
    assert await write(sara, SETPOINT, 1.0) == "BadSessionIdInvalid"


async def transfer(client, subscription):
    [result] = await client.uaclient.transfer_subscriptions(ua.TransferSubscriptionsParameters([subscription], False))
    return result.StatusCode.name


async def test_only_its_user_takes_over_a_subscription_and_nobody_a_detached_one(connect):
    first, second, carl = await connect("erik"), await connect("erik"), await connect("carl")
    feed = await subscribe(first, SETPOINT)
    subscription = feed.subscription.subscription_id
    assert [await transfer(carl, subscription), await transfer(second, subscription)] == [DENIED, GOOD]

    request = ua.CloseSessionRequest()
    request.DeleteSubscriptions = False
    await second.uaclient.protocol.send_request(request)
    # Meanwhile the server samples the item without a session.
    other = await subscribe(carl, SETPOINT)
    for value in (4.5, 5.5):
        await write(first, SETPOINT, value)
        await other.shows(SETPOINT, value)
    assert await transfer(first, subscription) == DENIED


async def test_it_listens_on_loopback_and_takes_a_password_without_security(port):
    [endpoint] = await Client(f"opc.tcp://127.0.0.1:{port}", timeout=60).connect_and_get_server_endpoints()
    assert endpoint.SecurityMode == ua.MessageSecurityMode.None_
    assert ua.UserTokenType.UserName in [token.TokenType for token in endpoint.UserIdentityTokens]
    # If it listened on every address, this one would be taken too.
    socket.create_server(("127.0.0.2", port)).close()


def test_a_wrong_start_is_explained(port):
    def start(*arguments, **variables):
        command = [os.environ["EXAMPLE"], *arguments]
        ended = subprocess.run(
            command, check=False, env=os.environ | variables, capture_output=True, text=True, timeout=60
        )
        return ended.returncode, ended.stderr

    for arguments in [(), ("brewery", "0"), ("brewery", "48x"), ("brewery", "65536")]:
        code, said = start(*arguments)
        assert code == 2 and "CLUSTER PORT" in said
    code, said = start("brewery", str(port), TAGWARD_KEY="tw_wrong")
    assert code == 1 and "invalid_key" in said
    code, said = start("brewery", str(port))
    assert code == 1 and f"port {port}: Address already in use" in said


def test_it_can_be_restarted_at_once_on_its_port():
    port = free_port()
    for _ in range(2):
        with subprocess.Popen([os.environ["EXAMPLE"], "brewery", str(port)]) as server:
            try:
                wait_for_port(port, server)
                # The server ends a connection that speaks nonsense, which leaves the port in TIME_WAIT.
                with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
                    connection.sendall(b"not OPC UA at all")
                    while connection.recv(4096):
                        pass
            finally:
                server.terminate()
        assert server.returncode == 0
