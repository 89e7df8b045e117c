"""Runs `tagward-gateway` in front of an upstream, as an operator would."""

import subprocess
import urllib.error
import urllib.request
from pathlib import Path

from opc import PATIENCE
from plant import PROGRAMS, Plant
from servers import ACCOUNT, Upstream

PROGRAM = PROGRAMS / "tagward-gateway"


class Gateway:
    """`flags` and `settings`, the text of the settings file, can be changed until it starts."""

    process: subprocess.Popen[str] | None = None

    def __init__(self, plant: Plant, home: Path, cluster: str, upstream: Upstream) -> None:
        self.home, self.pki, self.log_file = home, home / "pki", home / "gateway.log"
        self.key = plant.create_key(home.name, "--role", "gateway", "--mirror")
        self.environment = plant.environment | {"TAGWARD_URL": plant.service_url, "TAGWARD_KEY": self.key}
        (home / "password").write_text(ACCOUNT[1] + "\n")
        self.settings = ""
        self.flags: dict[str, object] = {
            "--upstream": upstream.url,
            "--upstream-security": "none",
            "--upstream-user": ACCOUNT[0],
            "--upstream-password-file": home / "password",
            "--cluster": cluster,
            "--namespace": "press",
            "--pki": self.pki,
            "--listen": "127.0.0.1:0",
            "--metrics": "127.0.0.1:0",
        }
        self.trust("--server", upstream.certificate)

    def command(self, *arguments: object) -> list[str]:
        flags = [word for flag, value in self.flags.items() if value is not None for word in (flag, value)]
        if self.settings:
            (self.home / "gateway.toml").write_text(self.settings)
            flags += ["--config", self.home / "gateway.toml"]
        return [str(word) for word in (PROGRAM, *arguments, *flags)]

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        """Runs a command that ends by itself."""
        options = {"env": self.environment, "capture_output": True, "text": True, "timeout": PATIENCE}
        return subprocess.run(self.command(*arguments), check=False, **options)

    def stop_message(self, *arguments: object) -> str:
        ended = self.run(*arguments)
        assert (ended.returncode, ended.stdout) == (1, ""), ended.stderr
        return ended.stderr[ended.stderr.lower().rindex("error: ") :]

    def trust(self, *arguments: object) -> None:
        subprocess.run([PROGRAM, "trust", "--pki", self.pki, *arguments], check=True, stdout=subprocess.DEVNULL)

    def start(self, *arguments: object) -> "Gateway":
        with self.log_file.open("a") as log:
            pipes = {"stdout": subprocess.PIPE, "stderr": log}
            self.process = subprocess.Popen(self.command(*arguments), env=self.environment, text=True, **pipes)
        urls = []
        for line in self.process.stdout:
            urls.append(line.split()[0])
            if line.startswith("http"):
                self.url, self.monitoring = urls[0], urls[-1].removesuffix("/metrics")
                self.port = int(self.url.split(":")[2].split("/")[0])
                return self
        raise RuntimeError(f"the gateway did not start:\n{self.log()}")

    def log(self) -> str:
        return self.log_file.read_text()

    def get(self, route: str) -> tuple[int, str]:
        try:
            answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.monitoring + route)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            return answer.status, answer.read().decode()

    def readiness(self) -> int:
        return self.get("/readyz")[0]

    def metric(self, name: str) -> float:
        """The sample of that name and labels, without the prefix. A counter that is not there yet is 0."""
        samples = dict(line.rsplit(" ", 1) for line in self.get("/metrics")[1].splitlines() if line[:1].isalpha())
        return float(
            samples.get(f"tagward_gateway_{name}", 0) if "_total" in name else samples[f"tagward_gateway_{name}"]
        )

    def close(self) -> None:
        if self.process:
            with self.process:
                self.process.terminate()
                try:
                    self.process.wait(PATIENCE)
                finally:
                    self.process.kill()
