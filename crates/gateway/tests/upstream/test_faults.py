"""The upstream goes away, changes or loses an answer; the service goes away; a client stops reading."""

import signal

import pytest
from asyncua import ua
from deployment import each_stack
from model import DOSE, FORMULA, KETTLE, LAB, LAMP, LEVEL, NOTE, OVEN, OVERHEAT, PURGE, SETPOINT, START, Model
from opc import DENIED, GOOD, eventually, status

REFUSED = (DENIED, "BadNodeIdUnknown")


def is_bad(seen):
    return isinstance(seen, str) and seen.startswith("Bad")


async def answer(request):
    """The request's result, or the status with which the whole of it failed."""
    try:
        return await request
    except ua.UaStatusCodeError as error:
        return ua.StatusCode(error.code).name


async def events_resume(site, watch):
    """Raises the alarm until it arrives, since an event from before the gateway has subscribed again is lost."""

    def arrived():
        site.upstream.raise_alarm(OVERHEAT, "Back")
        return "Back" in watch.messages()

    await eventually(arrived, True)


@each_stack
async def test_clients_get_a_bad_status_while_the_upstream_is_away_and_then_resume(own_site):
    site = own_site
    olga = await site.connect("olga")
    site.upstream.set(LEVEL, 20.0)
    watch, events = await olga.watch(LEVEL), await olga.watch_events()
    await watch.shows(LEVEL, 20.0)
    assert site.gateway.readiness() == 200

    site.upstream.close()
    await eventually(lambda: is_bad(watch.seen(LEVEL)[-1]), True)
    assert is_bad(await answer(olga.read(LEVEL)))
    assert is_bad(await answer(olga.write(SETPOINT, 99.0)))
    await eventually(site.gateway.readiness, 503)
    latecomer = await (await site.connect("erik")).watch(LEVEL)
    await eventually(lambda: any(map(is_bad, latecomer.seen(LEVEL))), True)

    site.upstream.start(site.model)
    fresh = await (await site.direct()).read(LEVEL)
    for one in (watch, latecomer):
        await one.shows(LEVEL, fresh)
    assert 20.0 not in watch.seen(LEVEL)[1:] + latecomer.seen(LEVEL)
    await events_resume(site, events)
    assert await olga.read(SETPOINT) == 0.5, "a write that was refused while the upstream was away was sent later"
    assert site.gateway.readiness() == 200


async def test_an_upstream_that_falls_silent_counts_as_away(own_site):
    site = own_site
    site.upstream.set(LEVEL, 21.0)
    watch = await (await site.connect("olga")).watch(LEVEL)
    await watch.shows(LEVEL, 21.0)
    site.tap.flowing.clear()
    await eventually(lambda: is_bad(watch.seen(LEVEL)[-1]), True)
    site.tap.flowing.set()
    await watch.shows(LEVEL, 21.0)


@each_stack
async def test_after_a_restart_with_moved_ids_nothing_is_judged_by_its_former_path(own_site):
    site = own_site
    olga, former = await site.connect("olga"), site.model
    watch = await olga.watch(SETPOINT, LEVEL, FORMULA)
    await watch.shows(SETPOINT, 0.5)
    [registered] = await olga.services.register_nodes([former.id(SETPOINT)])

    site.upstream.close()
    moved = Model(swap=((SETPOINT, FORMULA), (LEVEL, DOSE), (START, PURGE), (KETTLE, OVEN)))
    site.upstream.start(moved)
    site.upstream.set(DOSE, 1234.0)

    async def placed_again():
        # Olga still uses the former ids. These now belong to the lab, from the first answer on.
        for attempt in (
            olga.write(SETPOINT, "spoilt"),
            olga.write(registered, "spoilt"),
            olga.read(SETPOINT),
            olga.history(LEVEL),
        ):
            assert is_bad(await answer(attempt))
        await answer(olga.call(KETTLE, START, 1.0))
        return await answer(olga.read(moved.id(SETPOINT)))

    await eventually(placed_again, 0.5)
    await placed_again()
    assert await olga.write(moved.id(SETPOINT), 5.0) == GOOD
    assert await (await site.direct()).read(moved.id(FORMULA)) == "Secret formula"
    assert site.upstream.calls() == []
    await watch.shows(FORMULA, 5.0)
    for path in (SETPOINT, LEVEL):
        await eventually(lambda: watch.seen(path)[-1] in REFUSED, True)  # noqa: B023
        assert all(map(is_bad, watch.seen(path)[1:]))


@each_stack
async def test_a_node_that_moves_while_the_upstream_runs_is_judged_by_its_new_path(own_site):
    site = own_site
    olga = await site.connect("olga")
    site.upstream.set(LAMP, 1.0)
    watch = await olga.watch(LAMP)
    await watch.shows(LAMP, 1.0)
    site.upstream.move(LAMP, LAB)
    site.upstream.move(DOSE, KETTLE)
    await eventually(lambda: watch.seen(LAMP)[-1] in REFUSED, True)
    await eventually(lambda: answer(olga.write(DOSE, 2.0)), GOOD)
    assert await olga.write(LAMP, 2.0) in REFUSED

    # Even where the upstream does not announce the move, the very next write is judged by the new path.
    site.upstream.move(SETPOINT, LAB, announce=False)
    assert is_bad(await olga.write(SETPOINT, 3.0))
    assert await (await site.direct()).read(SETPOINT) == 0.5
    await eventually(lambda: olga.read(SETPOINT), DENIED)


@each_stack
@pytest.mark.parametrize("kind", ["Write", "Call"])
async def test_a_write_or_call_whose_answer_is_lost_is_not_sent_again(site, kind):
    olga, request = await site.connect("olga"), getattr(ua, f"{kind}Request")

    def sent():
        everything = site.tap.requests(request)
        return (
            len(everything)
            if kind == "Write"
            else sum(one.MethodsToCall[0].MethodId == site.id(START) for one in everything)
        )

    before, site.tap.lose = sent(), f"{kind}Response"
    result = await answer(olga.write(SETPOINT, 88.0) if kind == "Write" else olga.call(KETTLE, START, 1.0))
    assert is_bad(result if isinstance(result, str) else result[0])
    await eventually(
        lambda: answer(olga.write(LAMP, 1.0) if kind == "Call" else olga.read(SETPOINT)),
        GOOD if kind == "Call" else 88.0,
    )
    assert sent() == before + 1
    await eventually(site.upstream.sessions, 1)


async def test_without_the_service_the_mirror_answers_until_its_bound(site, plant):
    olga = await site.connect("olga")
    site.upstream.set(LEVEL, 22.0)
    watch = await olga.watch(LEVEL)
    await watch.shows(LEVEL, 22.0)
    plant.service.send_signal(signal.SIGSTOP)
    try:
        assert await olga.write(SETPOINT, 23.0) == GOOD
        # The plant's sessions.max_staleness is 15 seconds.
        await watch.shows(LEVEL, DENIED)
        assert await olga.write(SETPOINT, 24.0) == DENIED
    finally:
        plant.service.send_signal(signal.SIGCONT)
    await watch.shows(LEVEL, 22.0)
    assert await olga.read(SETPOINT) == 23.0


async def test_a_client_that_stops_reading_holds_up_no_other_and_its_queue_is_bounded(site):
    tap = site.tap_on(site.gateway.port)
    slow = await (await site.connect("olga", url=tap.url)).watch(NOTE, queuesize=5)
    erik = await site.connect("erik")
    quick = await erik.watch(NOTE)
    await slow.shows(NOTE, await erik.read(NOTE))
    tap.flowing.clear()
    # 40 MB is more than the sockets between the gateway and the slow client can hold.
    for number in range(80):
        text = f"{number}".ljust(500_000)
        site.upstream.set(NOTE, text)
        await eventually(lambda: quick.seen(NOTE)[-1:] == [text], True)  # noqa: B023
    assert await status(erik.write(NOTE, "none")) == GOOD
    tap.flowing.set()
    await eventually(lambda: slow.seen(NOTE)[-1] == "none", True)
    assert len(slow.seen(NOTE)) < 40
