"""Firmware for the meters: each meter's class 40101, the control object 40054, and emergencies, 40055."""

from dcu.dlms.cosem import AccessError, Attribute, CosemObject
from dcu.dlms.data import NULL, U32_MAX, Data, Type, TypeMismatch, array, octets, structure, u8, u32
from dcu.dlms.services import Code
from dcu.dlms.timestamp import DateTime
from dcu.events.setting import Setting
from dcu.firmware.download import shown
from dcu.firmware.meters.campaigns import Campaigns
from dcu.firmware.meters.record import Order
from dcu.firmware.meters.schedule import LONGEST_TEXT, MOST_RULES, Rule
from dcu.firmware.status import Busy, Standing
from dcu.line.broadcasting.emergency import LONGEST_INTERVAL, MOST_REPEATS, Emergency, Profile
from dcu.meters.meter import Meter
from dcu.meters.survey import version_text
from dcu.objects import numbers
from dcu.objects.common import require_stored
from dcu.objects.firmware import firmware_object, text_of, url_of
from dcu.objects.numbers import OwnClass


class _OneMeter:
    def __init__(self, campaigns: Campaigns, meter: Meter) -> None:
        self._campaigns = campaigns
        self._meter = meter

    def standing(self) -> Standing:
        return self._campaigns.standing(self._meter)

    async def start(self, url: str, unless_version: bytes | None, who: str) -> int:
        [update_id] = await self._campaigns.start([self._meter], Order(url, unless_version or None), who)
        return update_id

    async def abort(self, update_id: int, who: str) -> bool:
        now = self.standing()
        if now.update_id != update_id or not now.status.is_running:
            return False
        if not await self._campaigns.abort([self._meter], who):
            raise Busy("the meter is activating the image")
        return True


def meter_firmware(campaigns: Campaigns, meter: Meter, who: str) -> list[CosemObject]:
    """The scenarios have it under two names."""
    return [
        firmware_object(obis, _OneMeter(campaigns, meter), who) for obis in (numbers.METER_FIRMWARE, numbers.FIRMWARE)
    ]


def _version(value: Data) -> bytes:
    return b"" if value == NULL else version_text(value)


def _rule(entry: Data) -> Rule:
    priority, names, version, command = entry.as_fields(4)
    url, new_version = command.as_fields(2)
    rule = Rule(
        priority.as_int(0, U32_MAX),
        text_of(names, LONGEST_TEXT),
        _version(version),
        url_of(url),
        _version(new_version),
    )
    if not (rule.names and rule.url):
        raise TypeMismatch("a rule needs a name and a URL")
    return rule


def _entry(rule: Rule) -> Data:
    command = structure(octets(shown(rule.url)), octets(rule.new_version))
    return structure(u32(rule.priority), octets(rule.names), octets(rule.version), command)


def firmware_control(campaigns: Campaigns, who: str) -> CosemObject:
    async def set_rules(value: Data) -> None:
        if len(value.as_array()) > MOST_RULES:
            raise TypeMismatch("too many rules")
        require_stored(await campaigns.set_rules([*map(_rule, value.as_array())], who))

    async def set_paused(value: Data) -> None:
        paused = value.as_bool() if value.type is Type.BOOLEAN else bool(value.as_int(0, 1))
        require_stored(await campaigns.set_paused(paused, who))

    async def set_threshold(value: Data) -> None:
        if value.type in (Type.U8, Type.BOOLEAN):  # DCSAP91 pauses through this attribute
            await set_paused(value)
        else:
            require_stored(await campaigns.set_threshold(value.as_int(0, U32_MAX), who))

    attributes = {
        3: Attribute(lambda: array(map(_entry, campaigns.rules.value)), set_rules),
        6: Attribute(lambda: u32(campaigns.threshold.value), set_threshold),
        7: Attribute(lambda: u8(int(campaigns.paused.value)), set_paused),
    }
    return CosemObject(OwnClass.FIRMWARE_CONTROL, numbers.FIRMWARE_CONTROL, attributes)


def emergency_control(emergency: Emergency, who: str) -> CosemObject:
    def number(setting: Setting[int], low: int, high: int) -> Attribute:
        async def write(value: Data) -> None:
            require_stored(await setting.change(value.as_int(low, high), who))

        return Attribute(lambda: u32(setting.value), write)

    async def send(argument: Data) -> None:
        profile, activation, duration = argument.as_fields(3)
        DateTime.decode(activation.as_bytes())
        if not await emergency.send(
            Profile(profile.as_int(0, 0xFFFF), activation.as_bytes(), duration.as_int(0, U32_MAX)), who
        ):
            raise AccessError(Code.TEMPORARY_FAILURE)

    attributes = {2: number(emergency.repeats, 1, MOST_REPEATS), 3: number(emergency.interval, 0, LONGEST_INTERVAL)}
    return CosemObject(OwnClass.EMERGENCY, numbers.EMERGENCY, attributes, {1: send})
