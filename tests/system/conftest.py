"""Tests that need root, namespaces or Debian's daemons. tests/support/machine.py shows how to use `machine`."""

import os
import shutil

import pytest

from tests.support.appliance import Appliance, build, dependencies
from tests.support.debian import root_with
from tests.support.machine import copy_of

PACKAGES = [
    *("chrony", "dbus", "dnsmasq-base", "iproute2", "openssh-server", "procps", "systemd", "systemd-sysv", "udev"),
    *("adduser", "ca-certificates", "tzdata", "python3", "python3-aiohttp", "python3-cryptography"),
    *("python3-jinja2", "python3-serial", "python3-serial-asyncio", "python3-systemd"),
]


@pytest.fixture(scope="session", autouse=True)
def equipped():
    if os.geteuid() != 0 or not shutil.which("mmdebstrap"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("the system tests need root and mmdebstrap")


@pytest.fixture(scope="session")
def debian_root():
    return root_with(PACKAGES)


@pytest.fixture
def machine(debian_root):
    """Still off: call boot()."""
    with copy_of(debian_root) as machine:
        yield machine


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    return build("1.0.0", tmp_path_factory.mktemp("package"))


@pytest.fixture
def bare(package):
    """A machine, still off, with nothing on it but what the package says that it depends on."""
    with copy_of(root_with(dependencies(package))) as machine:
        yield machine


@pytest.fixture
def appliance(bare, package):
    """Booted, with the package just installed."""
    appliance = Appliance(bare.boot())
    appliance.install(package)
    yield appliance
    if bare.is_on:  # pytest shows this if the test has failed
        print(bare.run("journalctl", "--lines=200", "--unit=dcu-*", "--unit=substation").stdout)
