"""Signing in, the channel that tagward is told of, and the end of a session."""

import signal

from asyncua import ua
from opc import DENIED, GAIN, GOOD, INSECURE, LEVEL, RECIPE, SETPOINT, Feed, eventually, read, status, write
from plant import HISTORIAN, PANEL, PASSWORD

FIRING_RATE = "galaxy/Utilities/Boilers/B1/FiringRate"


def sessions_of(plant, user):
    return [session for session in plant.sessions() if session["user"] == user]


async def test_only_the_right_password_signs_in(connect):
    assert await status(connect("olga")) == GOOD
    for user, password in [("olga", "wrong"), ("olga", ""), ("nobody", PASSWORD), ("ANONYMOUS", PASSWORD)]:
        assert await status(connect(user, password=password)) == DENIED


async def test_a_password_is_encrypted_on_every_endpoint(connect):
    endpoints = await (await connect()).get_endpoints()
    tokens = [token for endpoint in endpoints for token in endpoint.UserIdentityTokens]
    policies = [token.SecurityPolicyUri for token in tokens if token.TokenType == ua.UserTokenType.UserName]
    assert policies == ["http://opcfoundation.org/UA/SecurityPolicy#Basic256Sha256"] * 3


async def test_an_anonymous_client_gets_nothing(connect):
    client = await connect()
    assert await read(client, LEVEL) == DENIED
    assert await write(client, SETPOINT, 70.0) == DENIED


async def test_a_node_that_needs_encryption_refuses_a_plain_channel(connect):
    for channel in ("", "signed"):
        client = await connect("olga", channel)
        assert await read(client, RECIPE) == INSECURE
        assert await write(client, RECIPE, "Stout") == INSECURE
        await (await Feed.of(client, RECIPE)).shows(RECIPE, INSECURE)
    assert await read(await connect("olga", "encrypted"), RECIPE) == "Pale ale"


async def test_tagward_is_told_the_real_channel(plant, connect):
    assert await write(await connect("uma", "signed"), FIRING_RATE, 45.0) == GOOD
    channel = {
        "security_mode": "Sign",
        "application": PANEL,
        "trusted_application": True,
        "endpoint": f"{plant.url}/signed",
        "zones": ["ControlRoom"],
    }
    await eventually(lambda: len(sessions_of(plant, "uma")), 1)
    [session] = sessions_of(plant, "uma")
    assert plant.get(f"/v1/sessions/{session['id']}", plant.gateway_key)["channel"] == channel


async def test_an_application_must_prove_its_name(connect):
    assert await read(await connect(None, "signed", application="historian"), GAIN) > 0
    assert await read(await connect(None, "signed", claims=HISTORIAN), GAIN) == DENIED
    assert await read(await connect(None, claims=HISTORIAN), GAIN) == DENIED
    assert await status(connect(None, "signed", application="stranger")) == "BadCertificateUntrusted"


async def test_a_session_cannot_move_to_a_weaker_channel(connect):
    encrypted, plain = await connect("olga", "encrypted"), await connect()
    own = plain.uaclient.protocol.authentication_token
    plain.uaclient.session.restore_authentication_token(encrypted.uaclient.protocol.authentication_token)
    assert await status(plain.activate_session()) == "BadTcpEndpointUrlInvalid"
    plain.uaclient.session.restore_authentication_token(own)


async def test_a_change_of_user_changes_requests_and_subscriptions(plant, connect):
    client = await connect("erik", "encrypted")
    feed = await Feed.of(client, LEVEL)
    await feed.flows(LEVEL)

    assert await status(client.activate_session("omar", "wrong")) == DENIED
    assert await write(client, GAIN, 2.0) == GOOD

    await client.activate_session("omar", PASSWORD)
    assert await write(client, GAIN, 2.0) == DENIED
    await feed.shows(LEVEL, DENIED)
    await eventually(lambda: sessions_of(plant, "erik"), [])

    await client.activate_session("olga", PASSWORD)
    await feed.flows(LEVEL)
    await client.activate_session()
    await feed.shows(LEVEL, DENIED)


async def test_a_session_is_closed_with_the_client(plant, connect):
    client = await connect("carl")
    await read(client, LEVEL)
    await eventually(lambda: len(sessions_of(plant, "carl")), 1)
    await client.disconnect()
    await eventually(lambda: sessions_of(plant, "carl"), [])


async def test_a_session_is_closed_when_its_client_falls_silent(plant, connect):
    client = await connect("vera", timeout=3000)
    await eventually(lambda: len(sessions_of(plant, "vera")), 1)
    client.disconnect_socket()
    await eventually(lambda: sessions_of(plant, "vera"), [])


async def test_sessions_are_closed_at_a_stop_and_after_a_crash(plant, connect):
    key = plant.create_key("second", "--role", "gateway", "--mirror")
    for end, left in [(signal.SIGKILL, 1), (signal.SIGTERM, 0)]:
        gateway, url = plant.start_gateway(key)
        assert plant.sessions(key) == []
        await read(await connect("olga", url=url), LEVEL)
        await eventually(lambda: len(plant.sessions(key)), 1)
        gateway.send_signal(end)
        gateway.wait()
        assert len(plant.sessions(key)) == left


async def test_without_the_service_the_gateway_fails_closed_and_then_recovers(plant, connect):
    client = await connect("olga")
    feed = await Feed.of(client, LEVEL)
    await feed.flows(LEVEL)
    plant.service.send_signal(signal.SIGSTOP)
    try:
        assert await status(connect("erik")) == "BadResourceUnavailable"
        await feed.shows(LEVEL, DENIED)
        assert await write(client, SETPOINT, 70.0) == DENIED
    finally:
        plant.service.send_signal(signal.SIGCONT)
    await feed.flows(LEVEL)
