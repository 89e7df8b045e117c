"""The console's flows, in Chromium, against `tagward demo`. Run it with `make test-console`."""

import json
import os
import subprocess
import unittest
from pathlib import Path

from browser import DOWN, ENTER, LEFT, RIGHT, Browser, call

BINARY = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[2] / "target"), "debug", "tagward")
KETTLE = "uns/brewing/line-1/kettle"


def row(path):
    return f"[data-at='{path}']"


class Flows(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.browser = Browser()
        cls.addClassCleanup(cls.browser.close)

    def setUp(self):
        command = [BINARY, "demo", "--json", "--listen", "127.0.0.1:0"]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("TAGWARD_")}
        environment |= {"TAGWARD_CONSOLE__GROUPS": "engineers", "TAGWARD_DATABASE__TIMEOUT": "20s"}
        demo = self.enterContext(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment))
        self.addCleanup(demo.terminate)
        printed = demo.stdout.readline()
        while printed.count("{") > printed.count("}"):
            printed += next(demo.stdout)
        self.demo = json.loads(printed)

    def tearDown(self):
        self.assertEqual(self.browser.complaints(), [])

    def sign_in(self, page):
        self.browser.open(self.demo["console"] + page)
        self.browser.fill("key", self.demo["admin_key"] + ENTER)
        self.browser.sees(".who", "demo-admin")
        return self.browser

    def api(self, key, route, body):
        return call("POST", f"{self.demo['url']}/v1/{route}", body, self.demo[key])

    def open_session(self, user, **channel):
        opening = dict(cluster="brewery", id=user, user=user, password="demo", channel=channel)
        self.api("gateway_key", "sessions", opening)

    def write(self, user, scope):
        return self.api("gateway_key", "authorize", dict(session=user, operation="Write", scope=scope))["reason"]

    def test_a_refusal_leads_from_the_overview_and_the_audit_to_its_walk(self):
        self.open_session("carl", security_mode="Sign", zones=["Office"])
        self.open_session("olga")
        self.assertEqual(self.write("olga", f"{KETTLE}/setpoint"), "granted")
        self.assertEqual(self.write("olga", f"{KETTLE}/gain"), "no_grant")
        self.assertEqual(self.write("carl", f"{KETTLE}/setpoint"), "denied")
        browser = self.sign_in("")
        browser.sees("tr", "brewery enforced 1")
        browser.sees("tr", f"NotGranted olga Write {KETTLE}/gain")
        browser.photograph("overview")

        browser.click("nav a[href*=audit]")
        browser.sees("tr", f"Allow olga Write {KETTLE}/setpoint")
        browser.photograph("audit")
        browser.click("[name=verdict] [value=Denied]")
        browser.click("main button.primary")
        browser.sees("main .button", "Clear")
        self.assertEqual(len(browser.texts("tbody tr")), 1)
        browser.click("tbody a")
        browser.sees(".headline", "Denied A deny covers a needed permission.")
        browser.sees(".asker", "mode Sign, zone Office")
        self.assertEqual(browser.texts(".level"), ["brewery (cluster)", *KETTLE.split("/"), "setpoint"])
        self.assertEqual((browser.texts(".decides .level"), browser.texts(".failed .step")), (["kettle"], ["6"]))
        browser.photograph("why")

        browser.fill("scope", "uns/brewing/line-1/fermenter/release-batch")
        browser.fill("user", "olga")
        browser.click(".further summary")
        browser.fill("signer", "olga")
        browser.fill("verifier", "sara" + ENTER)
        browser.sees(".headline", "Allow")
        browser.sees("h2", "The walk of the verifier")
        browser.photograph("why-signed")
        browser.fill("verifier", "OLGA" + ENTER)
        browser.sees(".headline", "invalid_signature")
        browser.fill("user", "nobody" + ENTER)
        browser.sees("[role=alert]", "The directory has no user nobody.")

    def test_the_plant_opens_by_keyboard_is_searched_and_is_viewed_as_someone(self):
        browser = self.sign_in("/plant")
        self.assertEqual(browser.texts(".tree .name"), ["event-types", "galaxy", "uns"])
        browser.photograph("plant-top")
        browser.type(row("galaxy"), DOWN + RIGHT)
        browser.sees(".tree", "brewing")
        browser.type(":focus", DOWN + ENTER)
        browser.sees("#node h2", "brewery / uns / brewing")
        browser.sees(".tree", "line-2")
        browser.type(":focus", LEFT + LEFT)
        self.assertEqual(browser.texts(":focus .name"), ["uns"])
        self.assertNotIn("line-2", browser.text(".tree"))

        browser.type(":focus", "/")
        browser.type(":focus", "GAIN" + ENTER)
        browser.sees(".found", "1 node.")
        browser.click(row(f"{KETTLE}/gain"))
        browser.sees("#node .facts", "classification Tune")
        self.assertEqual(browser.texts(".holders li > span code"), ["group:engineers", "group:contractors"])
        browser.click("#node [name=people]")
        browser.click("#node button")
        browser.sees("#node li", "erik Write")
        browser.photograph("plant-search")

        browser.click(".found a")
        browser.sees(".tree", "mash-tun")
        browser.fill("user", "carl" + ENTER)
        browser.sees(row(KETTLE), "write denied read")
        browser.click(row("uns/brewing/line-2") + " .twist")
        browser.sees(row("uns/brewing/line-2/kettle"), "read, write")
        browser.sees(row("galaxy"), "no access")
        browser.sees(row("event-types"), "other rights")
        browser.click(row(KETTLE))
        browser.sees("#node li", "group:contractors deny Write")
        browser.photograph("plant")
        browser.fill("user", "")
        browser.fill("groups", "line-1-operators" + ENTER)
        browser.sees(row(f"{KETTLE}/setpoint"), "read, write")

    def test_a_wide_folder_comes_a_page_at_a_time_and_markup_stays_text(self):
        names = [f"tag-{number:03}" for number in range(249)] + ["z<img src=x onerror=alert(1)>"]
        nodes = [{"at": f"n/{name}"} for name in names]
        document = dict(cluster="wide", namespaces=[dict(name="n", kind="folders")], nodes=nodes)
        self.api("admin_key", "clusters/wide/generations", document)
        browser = self.sign_in("/plant?cluster=wide&at=n/tag-150")
        self.assertEqual(browser.texts("[role=group] .name"), names[:100] + ["tag-150"])
        browser.click(".more")
        browser.sees(".more", "200 of 250")
        browser.click(".more")
        browser.sees(".tree", names[-1])
        self.assertEqual(browser.texts("[role=group] .name"), names)
        self.assertEqual(browser.texts("main img"), [])
        browser.click(".cluster summary")
        browser.click(".cluster a")
        browser.sees(".tree", "galaxy")

    def test_a_change_is_edited_planned_installed_compared_and_rolled_back(self):
        self.open_session("olga")
        browser = self.sign_in("/changes")
        browser.click(".title a")
        browser.sees("h1", "Edit generation 1")

        def replace(old, new):
            source = "const it = document.querySelector('#document'); it.value = it.value.replace(...arguments)"
            browser.script(source, old, new)
            browser.click("[value=check]")

        replace("Operator, Call", "Operater")
        browser.sees(".faults", "did you mean Operator?")
        browser.click(".faults a")
        selected = "const it = document.activeElement; return it.value.slice(it.selectionStart, it.selectionEnd)"
        self.assertIn("Operater", browser.script(selected))
        browser.photograph("edit-fault")

        # An edit outlives its sign-in.
        editing = browser.send("/window")
        browser.send("/window", {"handle": browser.send("/window/new", {})["handle"]})
        other = browser.send("/window")
        browser.open(self.demo["console"])
        browser.click(".who button")
        browser.sees("h1", "Sign in")
        browser.send("/window", {"handle": editing})
        replace("Operater", "ReadOnly")
        browser.sees("#complaint", "You are signed out.")
        browser.send("/window", {"handle": other})
        self.sign_in("")
        browser.send("/window", {"handle": editing})
        browser.click("[value=check]")
        browser.sees(".summary", "1 test failed")
        self.assertEqual(browser.texts("[value=install]"), [])
        replace("line-1, allow: [ReadOnly]", "line-1, allow: [Operator]")
        browser.sees(".summary", "5 tests passed")
        browser.sees(".plan", "group:line-1-operators loses Call")
        browser.sees("#review li", "olga demo-gateway")
        browser.photograph("edit-plan")
        browser.fill("message", "No methods on line 1")
        browser.click("[value=install]")
        browser.sees(".notice", "Generation 2 is installed.")
        browser.sees("tr", "demo-admin No methods on line 1")
        browser.photograph("changes")

        browser.click("a[href*='from=1&to=2']")
        browser.sees(".plan", "group:line-1-operators loses Call")
        browser.photograph("effect")
        browser.open(self.demo["console"] + f"/why?operation=Call&scope={KETTLE}&user=olga&recorded=granted&under=1")
        browser.sees(".notice", "the answer differs")
        browser.click(".notice a")
        browser.sees(".verdict", "Decided from generation 1.")
        browser.sees(".headline", "Allow")
        browser.click("nav a[href*=changes]")
        browser.click("a[href*=rollback]")
        browser.sees(".plan", "group:line-1-operators gains Call")
        browser.photograph("rollback")
        browser.click(".commit button")
        browser.sees(".notice", "Generation 3 is installed.")
        answer = self.api("gateway_key", "authorize", dict(session="olga", operation="Call", scope=KETTLE))
        self.assertEqual((answer["reason"], answer["stamp"]["generation"]), ("granted", 3))

    def test_a_new_cluster_is_uploaded(self):
        browser = self.sign_in("/plant?cluster=malting")
        browser.sees(".empty", "There is no policy yet")
        browser.photograph("empty")
        browser.click(".empty a")
        browser.fill("cluster", "malting" + ENTER)
        browser.sees("h1", "The first policy")
        browser.photograph("edit-first")
        text = "cluster: malting\nnamespaces: [{name: Mälzerei, kind: folders}]\n"
        for name, content, selector, expected in [
            ("old.yaml", text.encode("latin-1"), "[role=alert]", "old.yaml cannot be read as UTF-8"),
            ("windows.yaml", text.encode("utf-16"), "[value=install]", "Install as generation 1"),
            ("large.yaml", (text + ("#" * 99 + "\n") * 11_000).encode(), "#review:not([aria-busy])", "no tests"),
        ]:
            file = Path(browser.folder.name, name)
            file.write_bytes(content)
            browser.type("[type=file]", str(file))
            if name == "large.yaml":
                browser.sees(".unseen:not([hidden])", "too large to show here")
            browser.sees(selector, expected)
        browser.click("[value=install]")
        browser.sees(".notice", "Generation 1 is installed.")
        browser.click("nav a[href*=plant]")
        browser.sees(".tree", "Mälzerei")

    def test_a_user_signs_in_closes_a_session_and_signs_out(self):
        self.open_session("olga")
        self.open_session("uma", security_mode="SignAndEncrypt", zones=["ControlRoom"])
        browser = self.browser
        browser.open(self.demo["console"] + "/sessions")
        browser.fill("user", "erik")
        browser.fill("password", "wrong" + ENTER)
        browser.sees("[role=alert]", "The user name or password is wrong")
        browser.photograph("sign-in")
        browser.fill("password", "demo" + ENTER)
        browser.sees("h2", "2 open sessions")
        self.assertEqual(browser.script("return document.cookie"), "")
        browser.click(".confirm summary")
        browser.photograph("sessions")
        browser.fill("user", "uma" + ENTER)
        browser.sees("h2", "1 open session")
        browser.click(".confirm summary")
        browser.click(".confirm button")
        browser.sees(".empty", "No open session matches")
        self.assertEqual([self.write(user, KETTLE) for user in ["uma", "olga"]], ["unknown_session", "granted"])
        browser.click("nav a[href*=audit]")
        browser.sees("tr", "uma close_session opened by demo-gateway brewery user:erik")
        browser.click(".who button")
        browser.sees("h1", "Sign in")
        browser.open(self.demo["console"])
        browser.sees("h1", "Sign in")


if __name__ == "__main__":
    unittest.main(verbosity=2)
