"""The parts of OPC UA that the gateway implements itself: secure channels, sessions and subscriptions."""

import pytest
from asyncua import ua
from asyncua.crypto import security_policies
from model import LAMP, LEVEL, SETPOINT
from opc import DENIED, GOOD, outcome, status
from plant import PANEL, PASSWORD
from servers import certify
from visitor import Visitor

MODE = ua.MonitoringMode


class ByHand:
    """A subscription whose Publish requests the test sends itself. An item's client handle is its position."""

    @classmethod
    async def on(cls, client, *paths, interval=0):
        self = cls()
        self.client, self.paths = client, paths
        timing = {"RequestedPublishingInterval": 20, "RequestedLifetimeCount": 30_000, "RequestedMaxKeepAliveCount": 5}
        self.id = (await self.ask("CreateSubscription", PublishingEnabled=True, **timing)).Parameters.SubscriptionId
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(client.id(path), ua.AttributeIds.Value), MODE.Reporting, parameters(handle, interval)
            )
            for handle, path in enumerate(paths)
        ]
        self.created = (await self.own("CreateMonitoredItems", ItemsToCreate=items)).Results
        self.items = [one.MonitoredItemId for one in self.created]
        return self

    async def ask(self, service, **fields):
        request = getattr(ua, f"{service}Request")()
        for name, value in fields.items():
            assert hasattr(request.Parameters, name), name
            setattr(request.Parameters, name, value)
        return ua.ua_binary.struct_from_binary(getattr(ua, f"{service}Response"), await self.client.send(request))

    async def own(self, service, **fields):
        return await self.ask(service, SubscriptionId=self.id, **fields)

    async def publish(self):
        """The values of the next message, which is not acknowledged. A keep-alive has none."""
        self.last = (await self.ask("Publish")).Parameters.NotificationMessage
        changes = [one for part in self.last.NotificationData or [] for one in part.MonitoredItems]
        return [(self.paths[one.ClientHandle], outcome(one.Value)) for one in changes]

    async def until(self, *wanted):
        """All that is published until each of these has come."""
        seen = []
        for _ in range(600):
            seen += await self.publish()
            if all(one in seen for one in wanted):
                return seen
        raise AssertionError(f"{wanted} is not in {seen}")


def parameters(handle, interval, **more):
    return ua.MonitoringParameters(handle, interval, QueueSize=10, DiscardOldest=True, **more)


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
async def test_a_channel_is_renewed_under_each_policy_while_data_flows(site, policy):
    own = certify(site.plant.home, "asyncua-client", PANEL)
    site.gateway.trust("--client", own[0])
    olga = Visitor(site.gateway.url, site.model, "olga", PASSWORD)
    olga.client.application_uri = PANEL
    await olga.client.set_security(getattr(security_policies, f"SecurityPolicy{policy}"), *own)
    async with olga.client:
        watch = await olga.watch(SETPOINT)
        for value in (31.0, 32.0, 33.0):
            await olga.client.open_secure_channel(renew=True)
            assert await olga.write(SETPOINT, value) == GOOD
            await watch.shows(SETPOINT, value)


async def test_a_session_moves_to_a_new_connection_with_its_subscription_but_only_for_its_user(site):
    first, second = await site.connect("olga"), await site.connect("olga")
    subscription = await ByHand.on(first, LEVEL)
    spare = second.services.protocol.authentication_token
    second.services.session.restore_authentication_token(first.services.protocol.authentication_token)
    second.client._server_nonce = first.client._server_nonce
    assert await status(second.read(LEVEL)) == "BadSecureChannelIdInvalid"
    assert await status(second.client.activate_session("erik", PASSWORD)) == "BadIdentityChangeNotSupported"

    await second.client.activate_session("olga", PASSWORD)
    assert await status(first.read(LEVEL)) == "BadSecureChannelIdInvalid"
    subscription.client = second
    site.upstream.set(LEVEL, 34.0)
    await subscription.until((LEVEL, 34.0))
    await second.services.close_session(True)
    second.services.session.restore_authentication_token(spare)


async def test_what_was_queued_or_sent_cannot_be_had_after_a_revocation(site):
    olga, erik = await site.connect("olga"), await site.connect("erik")
    site.upstream.set(LEVEL, 35.0)
    subscription, witness = await ByHand.on(olga, LEVEL), await erik.watch(LEVEL, sampling_interval=0)
    await subscription.until((LEVEL, 35.0))
    sent = subscription.last

    def again(through=subscription):
        return through.ask("Republish", SubscriptionId=subscription.id, RetransmitSequenceNumber=sent.SequenceNumber)

    assert (await again()).NotificationMessage == sent
    assert await status(again(await ByHand.on(await site.connect("carl"), LEVEL))) == "BadSubscriptionIdInvalid"

    site.upstream.set(LEVEL, 36.0)
    await witness.shows(LEVEL, 36.0)
    await site.allow(f'to: "user:olga", at: press/{LEVEL}, deny: [Read]')
    assert await status(again()) == "BadMessageNotAvailable"
    assert await subscription.until((LEVEL, DENIED)) == [(LEVEL, DENIED)]


async def test_monitoring_modes_and_triggering(site):
    olga = await site.connect("olga")
    await olga.write_all({SETPOINT: 1.0, LAMP: 1.0})
    subscription, witness = await ByHand.on(olga, SETPOINT, LAMP), await (await site.connect("erik")).watch(LAMP)
    await subscription.until((SETPOINT, 1.0), (LAMP, 1.0))
    setpoint, lamp = subscription.items

    async def set_lamp(mode, value):
        await subscription.own("SetMonitoringMode", MonitoringMode=mode, MonitoredItemIds=[lamp])
        await olga.write(LAMP, value)
        await witness.shows(LAMP, value)

    await subscription.own("SetTriggering", TriggeringItemId=setpoint, LinksToAdd=[lamp])
    await set_lamp(MODE.Sampling, 2.0)
    assert await subscription.publish() == []
    await olga.write(SETPOINT, 2.0)
    await subscription.until((SETPOINT, 2.0), (LAMP, 2.0))

    await set_lamp(MODE.Disabled, 3.0)
    await set_lamp(MODE.Disabled, 4.0)
    assert await subscription.publish() == []
    await set_lamp(MODE.Reporting, 4.0)
    assert await subscription.until((LAMP, 4.0)) == [(LAMP, 4.0)]


async def test_clients_at_different_rates_share_one_item_and_each_gets_its_own_rate(site):
    olga = await site.connect("olga")
    await olga.write(LAMP, 0.0)
    slow = await ByHand.on(olga, LAMP, interval=3_600_000)
    await slow.until((LAMP, 0.0))
    fast = await ByHand.on(await site.connect("erik"), LAMP)
    for value in (1.0, 2.0):
        await olga.write(LAMP, value)
        await fast.until((LAMP, value))
    assert (site.upstream.items_on(LAMP), await slow.publish()) == (1, [])

    faster = ua.MonitoredItemModifyRequest(slow.items[0], parameters(0, 0))
    [result] = (await slow.own("ModifyMonitoredItems", ItemsToModify=[faster])).Results
    assert result.StatusCode.is_good()
    assert await slow.until((LAMP, 2.0)) == [(LAMP, 2.0)]
