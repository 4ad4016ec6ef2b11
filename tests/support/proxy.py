"""What the tests of the proxy share."""

from dataclasses import replace

from dcu.dlms.initiate import Terms

FIRMWARE = "1/1-0:0.2.0/2"


def tags(payloads):
    return [payload[:1].hex() for payload in payloads]


def count_commands(meter):
    carried_out = []
    meter.on_command = lambda _time, _service, item: carried_out.append(item)
    return carried_out


def offer(meter, conformance, max_pdu):
    meter.policies[1] = replace(meter.policies[1], offer=Terms(conformance, max_pdu))
