"""One example server, under valgrind, serves all tests. It must end without a leak or an invalid access."""

import os
import subprocess
from contextlib import AsyncExitStack

import pytest
from asyncua import Client
from opc import PATIENCE
from plant import free_port, wait_for_port

VALGRIND = ["valgrind", "--quiet", "--fair-sched=yes", "--error-exitcode=99", "--leak-check=full"]
VALGRIND += ["--show-leak-kinds=definite,indirect", "--errors-for-leak-kinds=definite,indirect"]


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def port(tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("example") / "valgrind.log"
    command = [*VALGRIND, f"--log-file={log}", os.environ["EXAMPLE"], "brewery", str(port)]
    with subprocess.Popen(command, text=True) as server:
        try:
            wait_for_port(port, server)
            yield port
        finally:
            server.terminate()
    assert server.returncode == 0, log.read_text()


@pytest.fixture
async def connect(port):
    async def connect(user=None, password="demo"):
        client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=PATIENCE, watchdog_intervall=PATIENCE)
        if user:
            client.set_user(user)
            client.set_password(password)
        return await clients.enter_async_context(client)

    async with AsyncExitStack() as clients:
        yield connect
