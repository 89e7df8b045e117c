"""Starts OpenLDAP, the tagward service and the gateway on loopback, and changes what they hold."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[3]
PROGRAMS = ROOT / "target/debug"
DEMO_POLICY = (ROOT / "crates/cli/demo/brewery.yaml").read_text().partition("\ntests:")[0]
BASE = "dc=example,dc=test"
ADMIN = f"cn=admin,{BASE}"
PASSWORD = "Passw0rd!"
HISTORIAN = "urn:brewery:historian"
PANEL = "urn:brewery:panel"
GROUPS = {
    "line-1-operators": ["olga", "lena"],
    "line-2-operators": ["omar"],
    "engineers": ["erik"],
    "supervisors": ["sara"],
    "utilities": ["uma"],
    "contractors": ["carl"],
    "visitors": ["vera", "probe"],
}


def run(*command: object, **options: Any) -> str:
    return subprocess.run(list(map(str, command)), check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_port(port: int, server: subprocess.Popen[str]) -> None:
    while server.poll() is None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise RuntimeError(f"{server.args} ended with status {server.returncode}")


def person(name: str) -> str:
    return f"uid={name},ou=people,{BASE}"


class Plant:
    """The three servers. They end when `cleanup` does."""

    def __init__(self, home: Path, cleanup: ExitStack) -> None:
        self.home, self.cleanup = home, cleanup
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("TAGWARD_")}
        self.start_directory()
        self.start_service()
        self.install(DEMO_POLICY)
        self.gateway_key = self.create_key("gateway", "--role", "gateway", "--mirror")
        self.certify("gateway", "urn:tagward:gateway")
        for application, uri in [("historian", HISTORIAN), ("panel", PANEL), ("stranger", HISTORIAN)]:
            self.certify(application, uri)
        self.gateway, self.url = self.start_gateway(self.gateway_key, "--zone", "ControlRoom")

    def spawn(self, *command: object, **options: Any) -> subprocess.Popen[str]:
        options.setdefault("env", self.environment)
        process = self.cleanup.enter_context(subprocess.Popen(list(map(str, command)), text=True, **options))
        self.cleanup.callback(process.terminate)
        return process

    def certify(self, name: str, uri: str) -> None:
        key, certificate = self.home / f"{name}.key.pem", self.home / f"{name}.der"
        names = f"subjectAltName=URI:{uri},IP:127.0.0.1"
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}", "-addext", names]
        run(*request, "-keyout", key, "-out", certificate, "-outform", "DER", stderr=subprocess.DEVNULL)
        run("openssl", "x509", "-inform", "DER", "-in", certificate, "-out", self.home / f"{name}.pem")

    def start_directory(self) -> None:
        self.certify("ldap", "urn:brewery:ldap")
        said = "taken"
        while said == "taken":
            (self.home / "ldap").mkdir(exist_ok=True)
            port = free_port()
            script = [ROOT / "tests/scripts/slapd.sh", self.home / "ldap", port, free_port()]
            tls = [self.home / "ldap.pem", self.home / "ldap.key.pem"]
            slapd = self.spawn("bash", *script, *tls, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            said = slapd.stdout.readline().strip()
        assert said == "ready", said
        wait_for_port(port, slapd)
        self.ldap_url = f"ldap://127.0.0.1:{port}"

        entries = [f"dn: {BASE}\nobjectClass: dcObject\nobjectClass: organization\no: example"]
        entries += [f"dn: ou={unit},{BASE}\nobjectClass: organizationalUnit" for unit in ("people", "groups")]
        for name in ["svc", *(name for names in GROUPS.values() for name in names)]:
            attributes = f"cn: {name}\nsn: {name}\nuserPassword: {PASSWORD}"
            entries.append(f"dn: {person(name)}\nobjectClass: inetOrgPerson\n{attributes}")
        for group, names in GROUPS.items():
            members = "".join(f"\nmember: {person(name)}" for name in names)
            entries.append(f"dn: cn={group},ou=groups,{BASE}\nobjectClass: groupOfNames{members}")
        self.change_directory("\n\n".join(entries))

    def change_directory(self, ldif: str) -> None:
        run("ldapmodify", "-a", "-x", "-H", self.ldap_url, "-D", ADMIN, "-w", PASSWORD, input=ldif + "\n")

    def change_group(self, group: str, change: str, user: str) -> None:
        entry = f"dn: cn={group},ou=groups,{BASE}"
        self.change_directory(f"{entry}\nchangetype: modify\n{change}: member\nmember: {person(user)}")

    def start_service(self) -> None:
        port, self.settings = free_port(), self.home / "tagward.toml"
        self.settings.write_text(f"""
            listen = "127.0.0.1:{port}"
            data_dir = "{self.home}/data"
            log.level = "warn"
            [sessions]
            membership_freshness = "1s"
            max_staleness = "15s"
            [ldap]
            flavor = "openldap"
            urls = ["{self.ldap_url}"]
            allow_cleartext = true
            bind_dn = "{person("svc")}"
            bind_password = "{PASSWORD}"
            user_base = "ou=people,{BASE}"
            group_base = "ou=groups,{BASE}"
        """)
        run(PROGRAMS / "tagward", "migrate", "--config", self.settings, env=self.environment)
        self.admin_key = self.create_key("admin", "--role", "admin")
        self.service = self.spawn(PROGRAMS / "tagward", "serve", "--config", self.settings)
        wait_for_port(port, self.service)
        self.service_url = f"http://127.0.0.1:{port}"

    def create_key(self, *arguments: str) -> str:
        command = [PROGRAMS / "tagward", "keys", "create", *arguments, "--config", self.settings]
        return run(*command, env=self.environment).strip()

    def start_gateway(self, key: str, *arguments: str) -> tuple[subprocess.Popen[str], str]:
        """A gateway that trusts the historian and the panel, and its URL."""
        pki = self.home / "pki"
        files = {"own/cert.der": "gateway.der", "private/private.pem": "gateway.key.pem"}
        for name in ("historian", "panel"):
            digest = run("openssl", "dgst", "-sha1", "-r", self.home / f"{name}.der").split()[0]
            files[f"trusted/CN={name} [{digest}].der"] = f"{name}.der"
        for target, source in files.items():
            (pki / target).parent.mkdir(parents=True, exist_ok=True)
            (pki / target).write_bytes((self.home / source).read_bytes())
        command = [PROGRAMS / "tagward-gateway", "--listen", "127.0.0.1:0", "--pki", pki, *arguments]
        environment = self.environment | {"TAGWARD_URL": self.service_url, "TAGWARD_KEY": key}
        gateway = self.spawn(*command, env=environment, stdout=subprocess.PIPE)
        return gateway, gateway.stdout.readline().split()[0].removesuffix("/")

    def install(self, policy: str) -> None:
        (self.home / "policy.yaml").write_text(policy)
        environment = self.environment | {"TAGWARD_URL": self.service_url, "TAGWARD_KEY": self.admin_key}
        run(PROGRAMS / "tagward", "apply", self.home / "policy.yaml", env=environment, stdin=subprocess.DEVNULL)

    def get(self, route: str, key: str) -> Any:
        request = urllib.request.Request(self.service_url + route, headers={"Authorization": f"Bearer {key}"})
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return json.load(answer)

    def sessions(self, key: str | None = None) -> list[dict[str, Any]]:
        return self.get("/v1/sessions", key or self.gateway_key)["sessions"]
