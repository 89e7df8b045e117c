"""Starts the upstream servers and the node-opcua client, and gives them commands."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from model import LIMITS, NAMESPACES, Model
from plant import ROOT, free_port, run

HERE = Path(__file__).resolve().parent
ACCOUNT = ["gateway", "upstream-Passw0rd"]
STACKS = ["asyncua", "node-opcua"]


def certify(home: Path, name: str, uri: str) -> tuple[Path, Path]:
    """A self-signed certificate with the key usages that OPC UA asks for, and its key. Both are PEM."""
    certificate, key = home / f"{name}.pem", home / f"{name}.key.pem"
    if not certificate.exists():
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
        for extension in [
            f"subjectAltName=URI:{uri},IP:127.0.0.1",
            "keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign",
            "extendedKeyUsage=serverAuth,clientAuth",
        ]:
            request += ["-addext", extension]
        run(*request, "-keyout", key, "-out", certificate, stderr=subprocess.DEVNULL)
    return certificate, key


def node_command(script: str) -> list[str]:
    return ["node", str(HERE.parent / "node" / script)]


class Commanded:
    """A process that takes one JSON command a line."""

    def __init__(self, command: list[object], log: Path) -> None:
        environment = os.environ | {"NODE_PATH": str(ROOT / "target/gateway-node/node_modules")}
        self.log = log
        with log.open("a") as errors:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
            self.process = subprocess.Popen(command, env=environment, text=True, **pipes)
        self.answer()

    def answer(self) -> Any:
        # node-opcua logs to standard output too.
        for line in self.process.stdout:
            if line.startswith("= "):
                return json.loads(line[2:])
            if line.startswith("! "):
                raise RuntimeError(json.loads(line[2:]))
        raise RuntimeError(f"{self.process.args} ended:\n{self.log.read_text()[-3000:]}")

    def ask(self, *command: object) -> Any:
        print(json.dumps(command), file=self.process.stdin, flush=True)
        return self.answer()

    def close(self) -> None:
        with self.process:
            self.process.kill()


class Upstream:
    """A server of one stack with the model's plant. It keeps its port and certificate over a restart."""

    def __init__(self, stack: str, home: Path, model: Model | None = None, **settings: object) -> None:
        self.stack, self.home, self.port = stack, home, free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.certificate, key = certify(home, "plc", NAMESPACES[0])
        self.settings = {"home": home, "port": self.port, "certificate": self.certificate, "key": key}
        self.settings |= {"account": ACCOUNT, "limits": LIMITS, "secure": True, "trusting": True} | settings
        self.start(model or Model())

    def start(self, model: Model) -> None:
        self.model = model
        nodeset, settings = self.home / "plant.xml", self.home / "settings.json"
        nodeset.write_text(model.nodeset())
        settings.write_text(json.dumps(self.settings | model.behaviour() | {"nodeset": nodeset}, default=str))
        python = [sys.executable, str(HERE / "asyncua_server.py")]
        command = python if self.stack == "asyncua" else node_command("server.js")
        self.server = Commanded([*command, str(settings)], self.home / "upstream.log")

    def close(self) -> None:
        self.server.close()

    def set(self, path: str, value: float | str) -> None:
        self.server.ask("set", self.model.ids[path], value)

    def raise_alarm(self, path: str, message: str) -> None:
        self.server.ask("alarm", self.model.ids[path], message)

    def move(self, path: str, parent: str, announce: bool = True) -> None:
        self.server.ask("move", *(self.model.ids[one] for one in (path, path.rpartition("/")[0], parent)), announce)

    def sessions(self) -> int:
        return self.server.ask("state")["sessions"]

    def items_on(self, *paths: str) -> int:
        ids = {self.model.ids[path] for path in paths}
        return sum(item in ids for item in self.server.ask("state")["items"])

    def calls(self) -> list[str]:
        """The ids of the plant's methods that have run, and the names of the alarm methods."""
        return self.server.ask("state")["calls"]
