import asyncio
import random
from itertools import combinations

import pytest

from dcu.line.tree import Branch, Health, Tree
from dcu.trace import pcap
from dcu.trace.capture import Capture
from tests.support.hes import CLOCK, DISCONNECT
from tests.support.security import EHANDSHAKE
from tests.support.web import WEB, log_in
from webui.pages.network import picture

KEY = "00112233445566778899AABBCCDDEEFF"


def grown(count, parent_of):
    dice = random.Random(count)
    healths = dice.choices(list(Health), (1, 1, 20), k=count)
    return Tree([(Branch(str(n), health=healths[n - 1]), str(parent_of(n, dice) or "")) for n in range(1, count + 1)])


@pytest.mark.parametrize("count", [1, 24, 25, 300, 2000])
@pytest.mark.parametrize(
    "parent_of",
    [lambda n, dice: 0, lambda n, dice: (n - 1) % 60, lambda n, dice: dice.randrange(n), lambda n, dice: n // 40],
    ids=["star", "chain", "random", "bushy"],
)
def test_the_picture_is_bounded_accounts_for_every_node_and_has_no_overlaps(count, parent_of):
    tree = grown(count, parent_of)
    drawn = picture.draw(tree.root)

    spots = [spot for row in drawn.rows for spot in (row.head, *row.marks)]
    assert drawn.height < 1900 and all(0 < spot.x < drawn.width - 6 and 0 < spot.y < drawn.height for spot in spots)
    assert all(max(abs(a.x - b.x), abs(a.y - b.y)) >= 15 for a, b in combinations(spots, 2))
    for row in drawn.rows:
        below = [other for other in drawn.rows if other.above == row.head]
        assert len(below) + len(row.marks) + row.left_out == len(row.head.branch.children)
    assert tree.root.behind == count


def test_meters_that_are_gone_are_drawn_before_others_are_left_out():
    tree = Tree([(Branch(str(n), health=Health.GONE if n == 400 else Health.PRESENT), "") for n in range(500)])
    [row] = picture.draw(tree.root).rows
    assert row.left_out and row.marks[0].shape == "gone"


def test_a_loop_of_paths_or_an_unknown_relay_loses_no_node():
    tree = Tree([(Branch(mac, level=1), parent) for mac, parent in ("ab", "bc", "ca", "dd", "ex")])
    assert [(one.mac, one.level) for one in tree.in_order] == [
        ("c", None),
        ("b", 1),
        ("a", 1),
        ("d", None),
        ("e", None),
    ]


@pytest.mark.parametrize("plc", ["prime", "g3"])
async def test_the_topology_is_the_modems_and_keeps_a_gone_meter_in_its_place(site):
    meters = site.build(12, days=0)
    hes = await site.start(extra=WEB)
    reader = await log_in(site, "reader")
    parents = {entry[1]: entry[3] for entry in await hes.read(0, "40900/0-100:200.0.0/2")}
    site.sniffed.clear()

    nodes = (await reader.api("/network"))["nodes"]
    assert {node["mac"]: node["parent"] for node in nodes} == {
        mac.hex(":"): parent.hex(":") if parent else None for mac, parent in parents.items()
    }
    assert not any(map(site.sent_to, meters))

    far = next(node for node in nodes if node["parent"] and not node["behind"])
    await (await log_in(site)).call("/network/lists/add", list="deny", nodes=far["name"])
    await site.until_gone(next(meter for meter in meters if meter.name == far["name"]))
    page = await reader.get("/network", relay=far["parent"], show="trouble")
    assert (
        f"{far['name']} Gone {far['parent_name']}" in page.words and 'href="#shape-gone" class="gone" x=' in page.text
    )
    assert (await reader.get("/network", relay="00:00")).status == 404


async def test_the_allow_list_locks_nobody_out_by_mistake(site):
    async def edit(verb, **fields):
        reply = await admin.call(f"/network/lists/{verb}", list="allow", **fields)
        return reply.json.get("size", reply.json.get("error"))

    one, other = site.build(2, days=0)
    await site.start(extra=WEB)
    admin = await log_in(site)

    assert f"would put out 1 meters that are not on the list, such as {other.name}" in await edit("add", nodes=one.name)
    assert "neither a meter on the power line nor a MAC" in await edit("add", nodes=site.lab.balancing.name, all=True)
    with site.failing_disk():
        assert "nothing has changed" in await edit("add", all=True)
    assert await edit("add", nodes=["02-00-00-AA-BB-CC"], all=True) == 3
    assert f"{one.mac.hex(':')} {one.name}" in (await admin.get("/network/lists", list="allow")).words
    assert "admits anyone" in await edit("remove", nodes=[one.name.lower(), other.name, "020000aabbcc"])
    assert await edit("remove", all=True) == 0
    assert await edit("add", nodes=one.name, force=True) == 1


async def test_keys_are_imported_and_nothing_of_the_file_comes_back(site, caplog):
    async def send(text):
        return await admin.post("/network/keys/import", files={"file": ("keys.csv", text.encode("utf-16"))})

    [meter] = site.build(1, days=0, family="idis", secured=True)
    await site.lab.start()
    await site.start_daemon(extra=WEB, with_keys=False)
    hes, admin = await site.settle(), await log_in(site)

    refused = await send(f"meter;encryption key\n{meter.name};{KEY}0")
    assert refused.status == 400 and "row 2, encryption key" in refused.problem
    odd = await send(f"meter;master key;{KEY}\nUNSEEN;{KEY};{KEY}")
    assert odd.message == "Keys are stored for 1 meter, of which 1 not seen yet. Left out: 1 column of unknown meaning."
    assert (await hes.action(2, DISCONNECT)).size == EHANDSHAKE
    assert (await send(site.lab.key_list)).message.startswith("Keys are stored")
    assert (await hes.action(2, DISCONNECT)).codes == [0]

    story = await admin.get("/events")
    assert "web user administrator from 127.0.0.1: key list imported" in story.words
    assert KEY not in (refused.text + odd.text + story.text + caplog.text).upper()


@pytest.mark.parametrize("plc", ["g3"])
async def test_the_group_key_is_changed(site):
    site.build(1, days=0)
    await site.start(extra=WEB)
    admin = await log_in(site)
    assert "Being changed" in (await admin.post("/network/keys/group")).words
    await asyncio.sleep(600)
    assert "Keys were changed the G3 group key is changed" in (await admin.get("/events")).words


async def test_a_capture_keeps_only_the_latest_messages():
    capture = Capture(60, 0)
    for number in range(5000):
        capture.add(number, 10)
    assert (capture.records[0], capture.dropped) == (904, 904)
    for number in range(50):
        capture.add(number, 60_000)
    assert list(capture.records) == list(range(16, 50))


async def test_a_trace_runs_unwatched_is_masked_and_ends(site):
    [meter] = site.build(1, days=0)
    hes = await site.start(extra=WEB)
    operator = await log_in(site, "operator")
    assert (await operator.get("/network/trace.pcap")).status == 409

    await operator.post("/network/trace/start", minutes=5)
    await asyncio.sleep(200)
    await hes.action(2, DISCONNECT)
    await hes.read(1, CLOCK)

    page = await operator.get("/network/trace", meter=f"{meter.name[:3]}*{meter.name[-3:]}")
    assert f"to {meter.name}" in page.words and "AARQ, authentication lls" in page.words
    assert site.lab.balancing.name not in page.words
    assert any(b"\x80\x0830000001" in payload for payload in site.sent_to(meter))
    file = (await operator.get("/network/trace.pcap")).body
    assert file.startswith(pcap.HEADER) and b"\x80\x08********" in file and b"\x80\x0830000001" not in file

    await operator.post("/network/trace/stop")
    await hes.read(2, CLOCK)
    assert (await operator.get("/network/trace.pcap")).body == file
    await asyncio.sleep(3601)
    assert (await operator.api("/network/trace"))["trace"] is None


async def test_the_pages_of_a_unit_without_a_modem(site):
    await site.start_daemon(modem='kind = "none"', wired="", extra=WEB)
    admin = await log_in(site)
    for path in ("/network", "/network/lists"):
        assert "There is no power line" in (await admin.get(path)).words
    assert "Only PRIME" in (await admin.get("/firmware/modems")).words
    assert (await admin.call("/network/lists/add", list="deny", nodes="x")).status == 409
    assert (await admin.call("/network/keys/group")).status == 409
