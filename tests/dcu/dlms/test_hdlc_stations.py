import random
from collections import deque

import pytest

from dcu.dlms.hdlc.frames import Address, Frame, Kind, Splitter
from dcu.dlms.hdlc.parameters import Parameters
from dcu.dlms.hdlc.primary import MAX_PAUSES, MAX_REPLIES, Delivery, Failure, Primary, Step
from dcu.dlms.hdlc.secondary import Received, Rejection, Secondary
from dcu.dlms.hdlc.segments import FROM_SERVER, TO_SERVER
from dcu.dlms.services import MAX_MESSAGE
from tests.support.vectors import vectors

CLIENT, SERVER = Address(48), Address(1, 16)
SMALL = Parameters(32, 32)


class Bus:
    """A primary and a meter that answers each APDU with its reverse. `fault` turns a frame into what arrives."""

    def __init__(self, client=48, server=SERVER, limits=SMALL, echo=False):
        self.primary = Primary(client, server, Parameters(256, 256))
        self.closed, self.taken, self.replies, self.pushes = [], [], [], []
        self.meter = Secondary(SERVER, {1, 16, 48}, limits, self.closed.append)
        self.neighbours = []
        self.answers = lambda apdu: [apdu[::-1]]
        self.fault = lambda raw: raw
        self.echo = echo
        self._down, self._up, self._inbox = Splitter(), Splitter(), deque()

    def run(self, frame):
        step = Step(frame)
        while not step.done:
            if step.send:
                self._carry(step.send.encode())
            step = self.primary.receive(self._inbox.popleft()) if self._inbox else self.primary.timed_out()
            self.replies += [step.apdu] if step.apdu else []
            self.pushes += [step.push] if step.push else []
        return step.failure

    def connect(self):
        assert self.run(self.primary.connect()) is None
        return self

    def send(self, apdu):
        return self.run(self.primary.send(apdu))

    def _carry(self, raw):
        heard = raw * self.echo
        for frame in self._down.feed(self.fault(raw)) + self._down.timed_out():
            for meter in (self.meter, *self.neighbours):
                outcome = meter.receive(frame)
                if isinstance(outcome, Received):
                    self.taken.append(outcome.apdu)
                    outcome = meter.respond(outcome.client, self.answers(outcome.apdu))
                heard += b"".join(self.fault(answer.encode()) for answer in outcome)
                assert not any(other.receive(answer) for other in self.neighbours for answer in outcome)
        self._inbox += self._up.feed(heard) + self._up.timed_out()


def connected(**options):
    primary = Primary(48, SERVER, **options)
    primary.connect()
    assert primary.receive(up(Kind.UA)) == Step(done=True)
    return primary


def up(kind, information=b"", more=False, **numbers):
    return Frame(CLIENT, SERVER, kind.control(**numbers), information, more)


def down(kind, information=b"", **numbers):
    return Frame(SERVER, CLIENT, kind.control(**numbers), information)


@pytest.mark.parametrize("seed", range(24))
def test_never_twice_and_never_mangled_on_a_bad_line(seed):
    dice = random.Random(seed)
    bus = Bus(*[(48, SERVER), (1, Address(1))][seed % 2], echo=seed % 4 > 1)

    def fault(raw):
        place = dice.randrange(len(raw))
        damaged = raw[:place] + bytes([raw[place] ^ 1 << dice.randrange(8)]) + raw[place + 1 :]
        bus.meter.busy = dice.random() < 0.05
        if dice.random() < 0.003:
            bus.meter.close()
        return dice.choices([raw, b"", damaged, raw[:place], raw * 2], [30, 2, 2, 1, 4])[0]

    bus.fault, fates = fault, {}
    for number in range(40):
        while not bus.primary.ready:
            bus.run(bus.primary.connect())
        apdu = bytes([number]) + dice.randbytes(dice.choice([0, 28, 29, 60, 300]))
        failure = bus.send(apdu)
        fates[apdu] = bus.primary.delivery
        assert failure or fates[apdu] is Delivery.ACKNOWLEDGED
        while bus.primary.ready and apdu[::-1] not in bus.replies and not failure:
            failure = bus.run(bus.primary.poll())

    assert bus.taken == [apdu for apdu in fates if apdu in bus.taken]
    assert bus.replies == [apdu[::-1] for apdu in bus.taken if apdu[::-1] in bus.replies]
    assert all(
        fate is Delivery.UNKNOWN or (fate is Delivery.ACKNOWLEDGED) == (a in bus.taken) for a, fate in fates.items()
    )
    assert len(bus.replies) >= 25


@pytest.mark.parametrize("lost", range(14))
def test_any_one_lost_frame_is_made_up_for(lost):
    bus, apdu, sent = Bus().connect(), bytes(range(100)), []
    bus.fault = lambda raw: sent.append(raw) or (b"" if len(sent) == lost + 1 else raw)
    assert bus.send(apdu) is None
    assert (bus.taken, bus.replies) == ([apdu], [apdu[::-1]])
    assert len(sent) > 14


@pytest.mark.parametrize(
    ("passing", "delivery"),
    [(0, Delivery.NOT_ARRIVED), (2, Delivery.UNKNOWN), (3, Delivery.UNKNOWN), (4, Delivery.ACKNOWLEDGED)],
)
def test_what_is_known_of_an_apdu_when_the_line_is_cut(passing, delivery):
    bus, sent = Bus().connect(), []
    bus.fault = lambda raw: sent.append(raw) or (raw if len(sent) <= passing else b"")
    assert (bus.send(bytes(40)), bus.primary.delivery) == (Failure.SILENT, delivery)
    with pytest.raises(RuntimeError):
        bus.primary.poll()


def test_a_meter_that_has_dropped_the_connection_has_not_taken_the_apdu():
    bus = Bus().connect()
    bus.meter.close(48)
    assert (bus.send(b"x"), bus.primary.delivery, bus.taken) == (Failure.DISCONNECTED, Delivery.NOT_ARRIVED, [])


def test_a_meter_that_restarts_may_have_taken_the_apdu():
    bus = Bus().connect()
    bus.answers = lambda _: bus.meter.close() or []
    assert (bus.send(b"x"), bus.primary.delivery) == (Failure.DISCONNECTED, Delivery.UNKNOWN)


def test_connecting_and_disconnecting():
    bus = Bus(limits=Parameters(1024, 64)).connect().connect()
    assert (bus.primary.parameters, bus.closed) == (Parameters(64, 256), [48])
    assert [bus.run(bus.primary.disconnect()) for _ in range(2)] == [None, None]
    assert (bus.primary.ready, bus.closed) == (False, [48, 48])
    for stranger, failure in ((Bus(client=32), Failure.REFUSED), (Bus(server=Address(1, 17)), Failure.SILENT)):
        assert stranger.run(stranger.primary.connect()) is failure


def test_several_meters_share_a_bus():
    bus, addresses = Bus(), [SERVER, Address(1, 17), Address(1, 0x1234), Address(16, 16)]
    bus.neighbours = [Secondary(address, {48}, SMALL) for address in addresses[1:]]
    primaries, sent = [Primary(48, address) for address in addresses], []
    for primary in primaries:
        bus.primary = primary
        bus.connect()
    for number, primary in enumerate(random.Random(0).choices(primaries, k=60)):
        bus.primary = primary
        sent.append(bytes(range(number + 1)))
        assert bus.send(sent[-1]) is None
    assert (bus.taken, bus.replies) == (sent, [apdu[::-1] for apdu in sent])


def test_late_and_further_replies_are_polled_for():
    bus = Bus().connect()
    bus.answers = lambda _: []
    assert (bus.send(b"x"), bus.primary.delivery, bus.replies) == (None, Delivery.ACKNOWLEDGED, [])
    bus.meter.reply_later(48, [b"first" * 20, b"second"])
    assert [bus.run(bus.primary.poll()) for _ in range(3)] == [None] * 3
    assert bus.replies == [b"first" * 20, b"second"]


def test_a_busy_meter_is_waited_for_but_not_for_ever():
    primary = connected()
    first = primary.send(b"x")
    assert primary.receive(up(Kind.RNR)) == Step(down(Kind.RR), pause=True)
    assert primary.receive(up(Kind.RR)) == Step(first)
    steps = [primary.receive(up(Kind.RNR)) for _ in range(MAX_PAUSES)]
    assert [step.failure for step in steps[-2:]] == [None, Failure.BUSY]


def test_pushes_go_with_the_next_reply():
    bus = Bus().connect()
    bus.meter.push(48, b"alarm" * 30)
    bus.meter.push(16, b"for another client")
    assert [bus.send(b"ab"), bus.send(b"cd")] == [None, None]
    assert (bus.pushes, bus.replies) == ([b"alarm" * 30], [b"ba", b"dc"])


def test_a_push_that_lost_its_start_or_end_is_dropped():
    primary = Primary(48, SERVER)
    frames = [up(Kind.UI, b"end"), up(Kind.UI, FROM_SERVER + b"start", more=True), up(Kind.UI, FROM_SERVER + b"whole")]
    assert [primary.receive(frame).push for frame in frames] == [None, None, b"whole"]


@vectors("spodes.json", lambda file: [{entry["name"]: entry for entry in file["valid"]}], lambda _: "profile")
def test_the_primary_speaks_as_the_standards_client(vector):
    def frame(name):
        return Frame.decode(bytes.fromhex(vector[name]["hex"]))

    def apdu(name, key="apdu_hex"):
        return bytes.fromhex(vector[name][key])

    primary = connected()
    for number in range(2):
        primary.send(b"x")
        primary.receive(up(Kind.INFORMATION, FROM_SERVER + b"y", number=number, expected=number + 1))
    assert primary.send(apdu("get_by_entry")) == frame("get_by_entry")
    assert primary.receive(frame("by_entry_seg1")) == Step(frame("by_entry_rr3"))
    assert primary.receive(frame("push_hdlc_ciphered")) == Step(push=apdu("push_hdlc_ciphered"))
    assert primary.receive(frame("by_entry_seg2")) == Step(frame("by_entry_rr4"))
    assert primary.receive(frame("by_entry_seg3")) == Step(
        apdu=apdu("by_entry_seg3", "reassembled_apdu_hex"), done=True
    )


@vectors("spodes.json", lambda file: [{entry["name"]: entry for entry in file["valid"]}], lambda _: "public")
def test_the_secondary_speaks_as_the_standards_meter(vector):
    names = ("pub_disc", "pub_dm", "pub_snrm", "pub_aarq", "pub_aare")
    disc, dm, snrm, aarq, aare = (Frame.decode(bytes.fromhex(vector[name]["hex"])) for name in names)
    meter = Secondary(SERVER, {16})
    assert meter.receive(disc) == [dm]
    assert [frame.kind for frame in meter.receive(snrm)] == [Kind.UA]
    assert meter.receive(aarq) == Received(16, aarq.information[3:])
    assert meter.respond(16, [aare.information[3:]]) == [aare]


@pytest.mark.parametrize("final", [True, False])
def test_a_meter_that_talks_on_without_taking_the_request_is_given_up(final):
    primary = connected()
    primary.send(b"x")
    talk = [up(Kind.INFORMATION, FROM_SERVER + b"y", number=n % 8, final=final) for n in range(MAX_REPLIES + 1)]
    assert [primary.receive(frame).failure for frame in talk] == [None] * MAX_REPLIES + [Failure.BUSY]


def test_frames_of_other_stations_and_copies_get_no_answer():
    primary = connected()
    own = primary.send(bytes(200))
    others = [Frame(CLIENT, Address(1, 17), Kind.DM.control()), Frame(Address(16), SERVER, Kind.DM.control())]
    assert {primary.receive(frame) for frame in (own, *others, up(Kind.UA), up(Kind.RR, expected=5))} == {Step()}
    assert primary.receive(up(Kind.RR, expected=1)).send.number == 1
    assert primary.receive(up(Kind.RR, expected=1)) == Step()


@pytest.mark.parametrize("copies", [1, 2])
def test_the_llc_header_sent_twice(copies):
    primary = connected(llc_twice=True)
    primary.poll()
    assert primary.receive(up(Kind.INFORMATION, FROM_SERVER * copies + b"aare")).apdu == b"aare"


@pytest.mark.parametrize(
    ("answer", "failure"),
    [(up(Kind.FRMR, bytes(3)), Failure.REJECTED), (up(Kind.INFORMATION, b"bare"), Failure.MALFORMED)],
)
def test_answers_that_end_the_connection(answer, failure):
    primary = connected()
    primary.poll()
    assert (primary.receive(answer).failure, primary.ready) == (failure, False)


@pytest.mark.parametrize(
    ("size", "failure", "most"), [(2000, Failure.MALFORMED, MAX_MESSAGE // 2000 + 1), (0, Failure.BUSY, MAX_PAUSES + 1)]
)
def test_a_reply_without_end_is_given_up(size, failure, most):
    primary = connected()
    primary.poll()
    primary.receive(up(Kind.INFORMATION, FROM_SERVER, more=True))
    steps = [primary.receive(up(Kind.INFORMATION, bytes(size), more=True, number=(n + 1) % 8)) for n in range(most)]
    assert steps[-1].failure is failure


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (Frame(SERVER, CLIENT, 0x19), Rejection.UNKNOWN_CONTROL),
        (down(Kind.RR, b"x"), Rejection.UNKNOWN_CONTROL | Rejection.UNWANTED_INFORMATION),
        (down(Kind.INFORMATION, TO_SERVER + bytes(30)), Rejection.TOO_LONG),
        (down(Kind.INFORMATION, TO_SERVER + b"x", expected=1), Rejection.BAD_ACKNOWLEDGEMENT),
    ],
)
def test_the_secondary_rejects_everything_after_a_bad_frame_until_the_next_snrm(frame, reason):
    bus = Bus().connect()
    assert bus.meter.receive(frame) == [up(Kind.FRMR, bytes([frame.control, 0, reason]))]
    assert (bus.send(b"x"), bus.taken) == (Failure.REJECTED, [])
    assert bus.connect().send(b"x") is None


def test_the_secondary_repeats_its_answer_and_keeps_clients_apart():
    meter, request = Bus().connect().meter, down(Kind.INFORMATION, TO_SERVER + b"x")
    assert meter.receive(request) == Received(48, b"x")
    answer = meter.respond(48, [b"y"])
    [refusal] = meter.receive(Frame(SERVER, Address(16), request.control, request.information))
    assert refusal.kind is Kind.DM
    assert meter.receive(request) == meter.receive(down(Kind.RR)) == answer
    assert meter.receive(down(Kind.RR, final=False)) == []
    assert meter.receive(down(Kind.RR, expected=1)) == [up(Kind.RR, expected=1)]
    assert meter.receive(down(Kind.INFORMATION, b"no LLC", number=1, expected=1)) == [up(Kind.RR, expected=2)]
    assert meter.receive(down(Kind.SNRM, b"junk")) == [up(Kind.DM)]
