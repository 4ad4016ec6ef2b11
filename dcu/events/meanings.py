"""What each reason and status means, in words for people."""

from typing import NamedTuple

from dcu.events.reasons import LEFT_OUT, LOCAL_ACCESS, Incident, Login, Reason


class Meaning(NamedTuple):
    words: str
    is_problem: bool = False


def _bad(words: str) -> Meaning:
    return Meaning(words, is_problem=True)


TOPICS = {
    Reason.START: "Start",
    Reason.RESTART: "Restart",
    Reason.METER_STATE: "Meter joins or leaves",
    Reason.CONNECTION: "Head-end connection",
    Reason.CONFIGURATION: "Change of a setting",
    Reason.MODEM: "Modem",
    Reason.METER_CLOCK: "Meter clock",
    Reason.SECURITY: "Security",
    Reason.METER_ALARM: "Meter alarm",
    Reason.COMMAND: "Command to a meter",
    Reason.METER_UNHEARD: "Silent meter",
    Reason.PUSH: "Pushed by a head-end",
    Reason.UPDATE_START: "Update begins",
    Reason.UPDATE_END: "Update ends",
    Reason.NETWORK: "Network port",
    Reason.TIME_VALIDATION: "Time",
    Reason.EMERGENCY: "Emergency order",
    Reason.STORAGE: "Storage",
    Reason.MODEM_UPGRADE: "Upgrade of meters' modems",
    Reason.TAMPER: "Cover",
    Reason.POWER_FAIL: "Power supply",
    Reason.LOGIN: "Log-in",
    Reason.DELIVERY: "Delivery to the head-end",
    Reason.BROADCAST: "Broadcast to the meters",
}

_MEANINGS: dict[Reason, dict[int | None, Meaning]] = {
    Reason.START: {0: Meaning("The concentrator started")},
    Reason.RESTART: {0: Meaning("A restart was ordered")},
    Reason.METER_STATE: {1: Meaning("A meter joined"), 0: _bad("A meter is gone")},
    Reason.CONNECTION: {
        1: Meaning("A head-end connected"),
        0: Meaning("A head-end's connection ended"),
        LOCAL_ACCESS: Meaning("A client came to the local DLMS port"),
    },
    Reason.CONFIGURATION: {0: Meaning("A change was made")},
    Reason.MODEM: {
        1: Meaning("The modem is up"),
        0: _bad("The modem was lost"),
        -1: _bad("The modem did not take a setting"),
    },
    Reason.METER_CLOCK: {
        1: Meaning("A meter's clock was corrected"),
        0: _bad("A meter's clock is wrong, and was not corrected"),
        -1: _bad("A meter refused to have its clock corrected"),
    },
    Reason.SECURITY: {
        Incident.KEYS_ROTATED: Meaning("Keys were changed"),
        Incident.ASSOCIATION_REFUSED: _bad("A meter refused our password or keys"),
        Incident.REPLAY: _bad("A message came a second time, and was dropped"),
        Incident.BAD_TAG: _bad("A message failed its authentication"),
        Incident.UNPROTECTED: _bad("A message came with too little protection"),
        Incident.COUNTER_FELL: _bad("A meter's frame counter went back"),
        Incident.COUNTER_ENDING: _bad("A frame counter is running out; change the keys"),
        Incident.ROTATION_FAILED: _bad("A change of keys failed"),
        Incident.CONNECTION_REFUSED: _bad("A connection was refused"),
        Incident.PERMISSION_DENIED: _bad("A request was refused for want of permission"),
        Incident.CERTIFICATE: _bad("A certificate needs attention"),
        Incident.DEVICE_KEY: _bad("The device key does not open some stored secrets"),
        Incident.AUTHENTICATION_FAILED: _bad("A DLMS client failed to authenticate several times"),
        Incident.JOIN_REFUSED: _bad("A node was not let into the network"),
    },
    Reason.METER_ALARM: {None: _bad("A meter sent an alarm")},
    Reason.COMMAND: {
        1: Meaning("A meter carried out a command"),
        0: _bad("A meter refused a command"),
        -1: _bad("A command got no answer, and may have been carried out"),
    },
    Reason.METER_UNHEARD: {1: _bad("A meter has been silent for too long"), 0: Meaning("A meter is heard again")},
    Reason.PUSH: {None: Meaning("A head-end added this entry")},
    Reason.UPDATE_START: {0: Meaning("A firmware update began")},
    Reason.UPDATE_END: {
        0: Meaning("A firmware update succeeded"),
        -1: Meaning("A firmware update was aborted"),
        -2: _bad("A firmware update failed"),
        -3: _bad("A firmware update failed: the server's certificate is not trusted"),
        -4: _bad("A firmware update failed: nothing could be fetched from its address"),
        -5: _bad("A firmware update failed: the checksum or signature is wrong"),
        -6: _bad("A firmware update failed: the meter refused it"),
        -7: _bad("A firmware update failed: the image is not valid"),
    },
    Reason.NETWORK: {
        1: Meaning("A network port's address changed"),
        0: _bad("A change of address was not confirmed, and is undone"),
        -1: _bad("A change of address failed"),
    },
    Reason.TIME_VALIDATION: {1: Meaning("The clock is valid"), 0: _bad("The clock is not valid")},
    Reason.EMERGENCY: {1: Meaning("An emergency order was broadcast"), -1: _bad("An emergency broadcast failed")},
    Reason.STORAGE: {
        1: Meaning("The database was put back from a copy"),
        -1: _bad("The database was damaged"),
        -2: _bad("Copies of a damaged database are still kept"),
    },
    Reason.MODEM_UPGRADE: {
        1: Meaning("An upgrade of meters' modems began"),
        0: Meaning("A modem upgrade succeeded"),
        -1: Meaning("A modem upgrade was aborted"),
        -2: _bad("A modem upgrade failed"),
    },
    Reason.TAMPER: {1: _bad("A cover was opened"), 0: Meaning("A cover was closed")},
    Reason.POWER_FAIL: {1: _bad("The power supply failed"), 0: Meaning("The power supply is back")},
    Reason.LOGIN: {
        Login.ACCEPTED: Meaning("A user logged in"),
        Login.ENDED: Meaning("A user was logged out"),
        Login.REFUSED: _bad("A log-in was refused"),
        Login.LOCKED: _bad("A log-in was refused, and the name is locked out"),
    },
    Reason.DELIVERY: {
        1: Meaning("The head-end takes deliveries"),
        0: _bad("The head-end cannot be reached for deliveries"),
        -1: _bad("Data was dropped before it could be delivered"),
    },
    Reason.BROADCAST: {1: Meaning("A broadcast was sent"), -1: _bad("A broadcast was not sent")},
}
"""None stands for any status."""

PROBLEMS = [
    (str(reason), status) for reason, each in _MEANINGS.items() for status, one in each.items() if one.is_problem
]


def meaning(reason: str, status: int) -> Meaning:
    topic, known = TOPICS[Reason(reason)], _MEANINGS[Reason(reason)]
    if status == LEFT_OUT and reason != Reason.PUSH:
        return Meaning(f"{topic}: more events came than could be recorded", None in known)
    return known.get(status) or known.get(None) or Meaning(f"{topic}, status {status}")
