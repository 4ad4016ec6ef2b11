"""Putting nodes on the allow and deny lists and taking them off, without locking others out by mistake."""

import asyncio
from collections.abc import Sequence

from dcu.config.values import mac_address
from dcu.host.system import Refused
from dcu.line.admission import MAX_LISTED, ListName, opens_to_anyone, put_out
from dcu.line.network import Network
from dcu.meters.links.power_line import mac_of
from dcu.meters.registry import Registry


class NeedsForce(ValueError):
    """The change reaches further than the nodes that it names."""


class ListDesk:
    def __init__(self, network: Network, registry: Registry) -> None:
        self._network = network
        self._registry = registry
        self._editing = asyncio.Lock()

    async def edit(
        self, name: ListName, nodes: Sequence[str], who: str, *, remove: bool, everyone: bool, force: bool
    ) -> frozenset[bytes]:
        """Gives the new list. `everyone` is all listed meters, or the whole list. Raises ValueError and Refused."""
        if not (nodes or everyone):
            raise ValueError("name a meter or a MAC address")
        async with self._editing:
            records = [meter.record for meter in self._registry.listed_on(self._network.medium)]
            known = {str(record.device_id).encode(): mac_of(record) for record in records}
            known |= {record.name.upper(): mac_of(record) for record in records}
            before, named = self._network.admission.lists[name], {self._mac_of(text, known) for text in nodes}
            if everyone:
                named |= before if remove else set(known.values())
            after = before - named if remove else before | named
            if len(after) > MAX_LISTED:
                raise ValueError(f"a list holds at most {MAX_LISTED} addresses")
            present = [mac_of(record) for record in records if record.present]
            if (others := put_out(name, after, named, present)) and not force:
                first = self._registry.last_at(others[0].hex(":"))
                raise NeedsForce(f"that would put out {len(others)} meters that are not on the list, such as {first}")
            if opens_to_anyone(name, before, after) and not (everyone or force):
                raise NeedsForce("an empty allow list admits anyone")
            if after != before and not await self._network.set_list(name, after, who):
                raise Refused("the database cannot be written, so nothing has changed")
            return after

    def _mac_of(self, text: str, known: dict[bytes, bytes]) -> bytes:
        if mac := known.get(text.strip().upper().encode(errors="replace")):
            return mac
        size = self._network.admission.mac_size
        try:
            return mac_address(text, size)
        except ValueError:
            raise ValueError(
                f"{text[:60]!r} is neither a meter on the power line nor a MAC address of {size} bytes"
            ) from None
