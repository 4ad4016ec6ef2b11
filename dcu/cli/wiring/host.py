"""The machine: the way to the root helper, and the services that rest on it."""

from dcu.cli.wiring.assembly import Assembly
from dcu.config.host import Mode
from dcu.host import sandbox
from dcu.host.helper import Verbs
from dcu.host.helper_socket import HelperClient


def connect(assembly: Assembly) -> None:
    settings = assembly.settings
    if settings.host.mode is Mode.HELPER:
        assembly.helper = HelperClient(settings.host.socket)
    elif settings.host.mode is Mode.SANDBOX:
        assembly.sandbox = sandbox.Sandbox(settings.state_dir / sandbox.FOLDER, assembly.restart.set)
        assembly.helper = Verbs(assembly.sandbox, lambda: settings.host)
