"""What a part needs to join the daemon, and the places where it adds itself."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from dataclasses import dataclass, field
from typing import Any

from dcu import __version__
from dcu.cli.wiring.core import Core, user_name
from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.dlms.cosem import CosemObject
from dcu.host.parts import Host
from dcu.host.sandbox import Sandbox
from dcu.host.system import Helper
from dcu.line.network import Network
from dcu.meters.fleet import Fleet
from dcu.meters.meter import Meter
from dcu.objects.numbers import StatusFlag
from dcu.security.own_keys import OwnKeys
from dcu.tasks import Tasks


@dataclass(slots=True)
class Assembly:
    settings: Settings
    clock: Clock
    core: Core
    fleet: Fleet
    network: Network | None
    stack: contextlib.AsyncExitStack
    helper: Helper | None = None
    """None unless the configuration lets the daemon touch the machine, or a sandbox."""
    sandbox: Sandbox | None = None
    """What the helper's verbs act on, if that is not the machine."""
    host: Host | None = None
    """Time, network, services and inputs. Set last, so it is for use at run time and not while wiring."""
    own_keys: OwnKeys | None = None
    """None unless a standard DLMS head-end is served or delivered to."""
    version: str = __version__
    """The one that is shown. A sandbox that has been updated shows another than the one that runs."""
    failed: asyncio.Event = field(default_factory=asyncio.Event)
    restart: asyncio.Event = field(default_factory=asyncio.Event)
    troubles: list[tuple[StatusFlag, Callable[[], bool]]] = field(default_factory=list)
    own: list[Callable[[str], Iterable[CosemObject]]] = field(default_factory=list)
    """Objects of the concentrator, for whoever is asking."""
    about: list[Callable[[Meter, str], Iterable[CosemObject]]] = field(default_factory=list)
    orders: dict[str, Callable[[list[Any], str], Awaitable[object]]] = field(default_factory=dict)
    """For the control socket, by their first word. Each gets the rest and who asks, and raises Declined."""

    def keep_running(self, part: Coroutine[Any, Any, None]) -> None:
        """Parts stop in the reverse order of their start."""
        owner = Tasks()
        owner.spawn(part).add_done_callback(lambda _: self.failed.set())
        self.stack.push_async_callback(owner.close)

    async def carry_out(self, request: object, user: int) -> object:
        match request:
            case [str(word), *rest] if word in self.orders:
                return await self.orders[word](rest, user_name(user))
        return await self.core.carry_out(request, user)
