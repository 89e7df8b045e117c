"""What the audit trail says of writes and calls that went through the gateway."""

import json

from asyncua import ua
from deployment import each_stack
from model import CURVE, KETTLE, PASSCODE, SETPOINT, SIGN_IN, START
from opc import DENIED, GOOD, eventually
from plant import PASSWORD, PROGRAMS, run

WRONG_TYPE = ua.StatusCodes.BadTypeMismatch


def tagward(plant, *arguments):
    environment = plant.environment | {"TAGWARD_URL": plant.service_url, "TAGWARD_KEY": plant.admin_key}
    return run(PROGRAMS / "tagward", *arguments, env=environment)


async def records(site, gateway, count):
    """The gateway's decisions on writes and calls, oldest first, once there are that many."""

    def look():
        lines = tagward(site.plant, "audit", "--cluster", site.cluster, "--kind", "decision", "--format", "json")
        everything = [json.loads(line) for line in reversed(lines.splitlines())]
        own = [
            one for one in everything if one["gateway"] == gateway.home.name and one["operation"] in ("Write", "Call")
        ]
        # An answer that took over a second is in a record of its own.
        outcomes = {one["write_id"]: one["upstream_status"] for one in own if one["reason"] == "outcome"}
        decisions = [one for one in own if one["reason"] != "outcome"]
        return [{"upstream_status": outcomes.get(one.get("write_id"))} | one for one in decisions]

    # Stopping sends what has not been reported yet.
    gateway.close()
    await eventually(lambda: len(look()), count)
    return look()


@each_stack
async def test_a_record_says_who_wrote_what_and_what_the_upstream_answered(site, plant):
    gateway = site.another_gateway().start()
    olga, carl = [await site.connect(user, url=gateway.url) for user in ("olga", "carl")]
    outcomes = [await olga.write(SETPOINT, 71.25), await olga.write(SETPOINT, "hot"), await carl.write(SETPOINT, 99.75)]
    assert outcomes == [GOOD, "BadTypeMismatch", DENIED]
    assert [await one.call(KETTLE, START, 12.5) for one in (olga, carl)] == [(GOOD, 25.0), (DENIED,)]
    expected = [
        ("olga", "Write", SETPOINT, "Allow", 0, "71.25"),
        ("olga", "Write", SETPOINT, "Allow", WRONG_TYPE, "hot"),
        ("carl", "Write", SETPOINT, "NotGranted", None, "99.75"),
        ("olga", "Call", START, "Allow", 0, "12.5"),
        ("carl", "Call", START, "NotGranted", None, "12.5"),
    ]
    found = await records(site, gateway, len(expected))
    for user, operation, path, verdict, answer, value in expected:
        [record] = [
            one for one in found if (one["user"], one["operation"]) == (user, operation) and value in one["value"]
        ]
        assert (record["scope"], record["verdict"], record["upstream_status"]) == (f"press/{path}", verdict, answer)
    tagward(plant, "audit", "verify")


async def test_a_value_is_bounded_and_never_a_password(site):
    gateway = site.another_gateway().start()
    olga = await site.connect("olga", url=gateway.url)
    assert await olga.write_all({CURVE: await olga.read(CURVE), PASSCODE: "hunter2"}) == [GOOD, GOOD]
    await olga.call("Line1", SIGN_IN, "hunter2")
    found = await records(site, gateway, 3)
    [curve] = [one["value"] for one in found if one["scope"].endswith("Curve")]
    assert "0.5" in curve and len(curve.encode()) <= 4100
    assert "hunter2" not in json.dumps(found) + gateway.log() and PASSWORD not in json.dumps(found)


async def test_a_write_whose_answer_was_lost_is_recorded_without_a_status(site):
    gateway, tap = site.another_gateway(), site.tap_on(site.upstream.port)
    gateway.flags["--upstream"] = tap.url
    olga = await site.connect("olga", url=gateway.start().url)
    tap.lose = "WriteResponse"
    assert await olga.write(SETPOINT, 13.25) in ("BadNoCommunication", "BadTimeout")
    [record] = await records(site, gateway, 1)
    assert (record["verdict"], record["upstream_status"], "13.25" in record["value"]) == ("Allow", None, True)
