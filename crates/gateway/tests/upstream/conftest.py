"""One deployment for each stack serves most tests. A test that stops or changes its upstream has one of its own."""

from contextlib import AsyncExitStack, ExitStack
from functools import cache

import pytest
from deployment import Deployment


@pytest.fixture
def stack():
    """The upstream of a test that is not marked `each_stack`."""
    return "node-opcua"


@pytest.fixture(scope="session")
def deployment_of(plant):
    with ExitStack() as servers:
        yield cache(lambda stack: Deployment(plant, stack, servers))


@pytest.fixture
async def site(deployment_of, stack):
    site = deployment_of(stack)
    async with AsyncExitStack() as site.clients:
        yield site
    if site.changed:
        await site.allow()


@pytest.fixture
async def own_site(plant, stack):
    with ExitStack() as servers:
        site = Deployment(plant, stack, servers)
        async with AsyncExitStack() as site.clients:
            yield site
