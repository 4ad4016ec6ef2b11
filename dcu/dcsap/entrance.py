"""Who gets a session: the allow-lists, the TLS handshake, and the permission group in the certificate."""

import asyncio
import contextlib
import ipaddress
import re
import socket
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cryptography import x509

from dcu.config.values import Endpoint
from dcu.dcsap.inlet import Inlet
from dcu.dlms.data import printable
from dcu.events.log import EventLog
from dcu.host.head_ends import HeadEnds
from dcu.host.listener import Listener
from dcu.objects.numbers import Group, Origin
from dcu.objects.session import Peer
from dcu.security.certificates import common_name
from dcu.security.tls import Trust, TrustKeeper, verified_chain
from dcu.tasks import Tasks
from dcu.tcp import describe

HANDSHAKE_TIMEOUT = 20.0
MAX_HANDSHAKES = 48

_GROUP = re.compile(r"\\ *(\d+) *\Z")


class Refused(Exception):
    pass


class Caller(NamedTuple):
    reader: Inlet
    writer: asyncio.StreamWriter
    peer: Peer
    chain: Sequence[x509.Certificate] = ()
    trust: Trust | None = None
    """That under which the chain was accepted."""


def group_of(name: str) -> Group:
    """Raises Refused."""
    if not (match := _GROUP.search(name)):
        return Group.TLS
    for group in (Group.TLS, Group.READ_ONLY, Group.PLAIN):
        if match[1].lstrip("0") == str(group.value):
            return group
    raise Refused("its certificate names an unknown permission group")


class Entrance:
    """One port."""

    def __init__(
        self, allow: HeadEnds, keeper: TrustKeeper | None, events: EventLog, admit: Callable[[Caller], None]
    ) -> None:
        """`admit` takes the connection over, or raises Refused."""
        self._allow = allow
        self._keeper = keeper
        self._admit = admit
        self._tasks = Tasks()
        self._listener = Listener("DCSAP", allow, events, self._take)
        self._handshakes: dict[asyncio.Task[None], str] = {}

    async def open(self, endpoint: Endpoint) -> Endpoint:
        """Where it listens. Raises OSError."""
        return await self._listener.open(endpoint)

    async def close(self) -> None:
        await self._listener.close()
        await self._tasks.close()

    def _take(self, connection: socket.socket, address: str) -> None:
        self._make_room()
        task = self._tasks.spawn(self._receive(connection, address))
        self._handshakes[task] = address
        task.add_done_callback(lambda done: self._handshakes.pop(done, None))

    def _make_room(self) -> None:
        """A newcomer is never turned away, or strangers could hold every place. Whoever holds the most loses one."""
        if len(self._handshakes) >= MAX_HANDSHAKES:
            [(greediest, _)] = Counter(self._handshakes.values()).most_common(1)
            oldest = next(task for task, address in self._handshakes.items() if address == greediest)
            del self._handshakes[oldest]
            oldest.cancel()
            self._listener.report_refusal(greediest, "it has too many unfinished handshakes")

    async def _receive(self, connection: socket.socket, address: str) -> None:
        loop, reader, trust = asyncio.get_running_loop(), Inlet(), None
        protocol = asyncio.StreamReaderProtocol(reader)
        with contextlib.ExitStack() as unless_admitted:
            if self._keeper:
                self._keeper.refresh()
                trust = self._keeper.trust
            try:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                async with asyncio.timeout(HANDSHAKE_TIMEOUT):
                    context = trust.context if trust else None
                    transport, _ = await loop.connect_accepted_socket(lambda: protocol, connection, ssl=context)
                unless_admitted.callback(transport.abort)
                if not self._allow.admits(address):
                    raise Refused(f"it is no longer in {self._allow.name}")
                self._admit(_identify(reader, asyncio.StreamWriter(transport, protocol, reader, loop), address, trust))
            except Refused as refusal:
                self._listener.report_refusal(address, str(refusal))
            except OSError as error:
                self._listener.report_refusal(address, f"the handshake failed: {describe(error)}")
            else:
                unless_admitted.pop_all()


def _identify(reader: Inlet, writer: asyncio.StreamWriter, address: str, trust: Trust | None) -> Caller:
    if trust is None:
        origin = Origin.LOCAL if ipaddress.ip_address(address).is_loopback else Origin.REMOTE_PLAIN
        return Caller(reader, writer, Peer(address, origin))
    try:
        chain = verified_chain(writer.get_extra_info("ssl_object"))
        name, objection = common_name(chain[0].subject), trust.objection(chain)
    except (ValueError, x509.InvalidVersion):
        raise Refused("its certificate is unreadable") from None
    if objection:
        raise Refused(f"the certificate of {printable(name.encode())} {objection}")
    return Caller(reader, writer, Peer(address, Origin.REMOTE_TLS, name.encode(), group_of(name)), chain, trust)
