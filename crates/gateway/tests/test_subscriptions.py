"""Monitored items lose and regain access while the client asks for nothing but notifications."""

import pytest
from asyncua import ua
from opc import DENIED, GAIN, GOOD, LEVEL, SETPOINT, Feed, eventually, outcome, read, write
from plant import person

OTHER_SETPOINT = "uns/brewing/line-2/kettle/setpoint"


async def test_a_generation_revokes_and_restores_a_live_subscription(connect, policy):
    client = await connect("olga")
    gain = await read(client, GAIN)
    feed, witness = await Feed.of(client, LEVEL, GAIN), await Feed.of(await connect("erik"), LEVEL)
    await feed.flows(LEVEL)

    await policy('to: "group:line-1-operators", at: uns, deny: [Read]')
    # The gain never changes, so only a new decision can bring the news.
    await feed.shows(GAIN, DENIED)
    await feed.shows(LEVEL, DENIED)
    await witness.flows(LEVEL)
    assert feed.seen[LEVEL][-1] == DENIED

    await policy()
    await feed.flows(LEVEL)
    await eventually(lambda: feed.seen[GAIN], [gain, DENIED, gain])


async def test_leaving_the_ldap_group_revokes_a_live_subscription(plant, connect):
    feed = await Feed.of(await connect("lena"), LEVEL)
    await feed.flows(LEVEL)
    plant.change_group("line-1-operators", "delete", "lena")
    await feed.shows(LEVEL, DENIED)
    plant.change_group("line-1-operators", "add", "lena")
    await feed.flows(LEVEL)


async def test_locking_the_account_revokes_a_live_subscription(plant, connect):
    feed = await Feed.of(await connect("lena"), LEVEL)
    await feed.flows(LEVEL)
    lock = f"dn: {person('lena')}\nchangetype: modify\n%s: pwdAccountLockedTime\npwdAccountLockedTime: 000001010000Z"
    plant.change_directory(lock % "add")
    await feed.shows(LEVEL, DENIED)
    plant.change_directory(lock % "delete")


@pytest.mark.parametrize("interval", [0, -1, 100])
async def test_a_forbidden_item_is_created_and_leaks_no_value_at_any_sampling_interval(connect, interval):
    omar, olga = await connect("omar"), await connect("olga")
    feed = await Feed.of(omar, LEVEL, SETPOINT, OTHER_SETPOINT, sampling_interval=interval, queuesize=10)
    for value in (71.0, 72.0):
        assert [await write(olga, SETPOINT, value), await write(omar, OTHER_SETPOINT, value)] == [GOOD, GOOD]
        await feed.shows(OTHER_SETPOINT, value)
    assert [feed.seen[LEVEL], feed.seen[SETPOINT]] == [[DENIED], [DENIED]]


async def test_a_monitored_user_access_level_follows_the_policy(connect, policy):
    feed = await Feed.of(await connect("olga"), SETPOINT, attr=ua.AttributeIds.UserAccessLevel)
    await feed.shows(SETPOINT, 7)
    for right, expected in [("Write", 5), ("Browse", DENIED)]:
        await policy(f'to: "user:olga", at: {SETPOINT}, deny: [{right}]')
        await feed.shows(SETPOINT, expected)


async def transfer(feed, client):
    ids = [feed.subscription.subscription_id]
    request = ua.TransferSubscriptionsParameters(SubscriptionIds=ids, SendInitialValues=False)
    return (await client.uaclient.transfer_subscriptions(request))[0].StatusCode.name


async def next_value(client):
    while True:
        for changes in (await client.uaclient.publish([])).Parameters.NotificationMessage.NotificationData or []:
            return outcome(changes.MonitoredItems[-1].Value)


async def test_a_subscription_moves_only_to_the_same_user_on_the_same_endpoint(connect):
    first = await connect("olga", "encrypted")
    feed = await Feed.of(first, LEVEL)
    for user, channel in [("erik", "encrypted"), (None, "encrypted"), ("olga", "")]:
        assert await transfer(feed, await connect(user, channel)) == DENIED
    second = await connect("OLGA", "encrypted")
    assert await transfer(feed, second) == GOOD
    await first.disconnect()
    assert len({await next_value(second) + 0.0 for _ in range(3)}) == 3


async def test_a_transferred_subscription_is_decided_for_its_new_session(connect):
    feed = await Feed.of(await connect("vera", "signed", application="historian"), LEVEL)
    await feed.flows(LEVEL)
    panel = await connect("vera", "signed")
    assert await transfer(feed, panel) == GOOD
    await eventually(lambda: next_value(panel), DENIED)
