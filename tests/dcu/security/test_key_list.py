import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.control import Declined
from dcu.security.key_list import KeyListError, parse
from tests.support.hes import CLOCK
from tests.support.security import EHANDSHAKE, incidents, order, setup_of

KEY, OTHER = "000102030405060708090A0B0C0D0E0F", "D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF"
CLEAN = f"meter,encryption key,master key\nABC1,{KEY},{OTHER}\nABC2,{OTHER},\n"


def content(raw):
    return [(row.name, row.role, row.secrets, row.settings) for row in parse(raw).rows]


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r").encode(),
        ("sep=;\nLieferung Zähler; Januar\n;;\n" + CLEAN.replace(",", " ; ") + ";;\n").encode("cp1252"),
        CLEAN.replace(KEY, bytes.fromhex(KEY).hex(" ")).replace(OTHER, "0x" + OTHER.lower()).encode(),
        CLEAN.replace(KEY, f'"=""{KEY}"""').replace(OTHER, f"'{OTHER}\u00a0").encode(),
        CLEAN.replace("meter,encryption key,master key", '"Logical device name","GUEK (hex)",KEK').encode(),
        f'meter,ek,mk,note\nABC1,{KEY},{OTHER},"two\nlines, really"\nABC2,{OTHER},,'.encode(),
        f"box,meter,ek,mk\n#N/A,ABC1,{KEY},{OTHER}\n7,ABC2,{OTHER},".encode(),
        (CLEAN + "# once more\n" + CLEAN).encode(),
        f"Serial,LDN,Box,EK,Master_Key\n1,ABC1,7,{KEY},{OTHER}\n2,ABC2,7,{OTHER},".encode(),
    ],
)
def test_a_list_as_it_is_really_saved_reads_like_a_clean_one(raw):
    assert content(raw) == content(CLEAN.encode())
    assert content(raw)[1] == (b"ABC2", "management", {"encryption": bytes.fromhex(OTHER)}, {})


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (CLEAN + f"ABC3,{KEY[1:]},", "row 4, encryption key: must be 32 hex digits, not 31"),
        (CLEAN + f"ABC3,,{KEY.replace('0', 'O', 1)}", "row 4, master key: .* 1 of its characters"),
        (CLEAN + 'ABC3,"1,02E+29",', "row 4, encryption key: a spreadsheet has rounded it"),
        (CLEAN + f",{KEY},", "row 4, meter: must be its logical device name"),
        (CLEAN + f"abc1,{OTHER},", "row 4 is for the same meter as row 2"),
        (CLEAN + "ABC3,,", "row 4 has no key"),
        (CLEAN + f"ABC3,{KEY}", "row 4 has fewer cells"),
        (CLEAN + f"ABC3,,,{KEY}", "row 4 has more cells"),
        (f"meter,role,ek\nABC1,{KEY},{KEY}", "row 2, role: must be one of management"),
        (f"meter,ek,guek\nABC1,{KEY},{KEY}", "columns 2 and 3 both mean encryption key"),
        (f"ABC1,{KEY}", "no row has column titles"),
        ("meter,ek\n", "no rows below"),
        (f'meter,ek,note\nABC1,{KEY},"5 inch\nABC2,{KEY},x\n', "row 2 runs on into the next"),
        (CLEAN + f"#REF!,{KEY},", "row 4, meter: holds a spreadsheet's error"),
        (f"mac,psk\n0011,{KEY}", "row 2, MAC address: must be 12 hex digits"),
        (f"meter,mac,psk\nABC1,,{KEY}", "row 2 has a PSK, but no MAC"),
        (f"mac,psk\n{KEY[:16]},{KEY}\n{KEY[:16]},{OTHER}", "row 3 has the MAC address of row 2"),
        ("PK\3\4", "workbook"),
    ],
)
def test_a_mistake_is_named_and_no_key_is_repeated(text, problem):
    with pytest.raises(KeyListError, match=problem) as error:
        parse(text.encode())
    assert KEY[4:20] not in str(error.value)


def test_a_password_may_begin_like_a_comment():
    assert [row.secrets["password"] for row in parse(b"password,meter\n# note\n#abc,ABC1").rows] == [b"#abc"]


def test_network_keys_go_by_mac_address_however_that_is_written():
    keys = parse(f"EUI-64;PSK\n00:01:02:03:04:05:06:07;{KEY}\n0xD0D1.D2D3.D4D5;{OTHER}".encode()).network_keys
    assert keys == {bytes.fromhex(KEY[:16]): bytes.fromhex(KEY), bytes.fromhex(OTHER[:12]): bytes.fromhex(OTHER)}


@given(st.binary(max_size=60), st.integers(0, len(CLEAN)))
def test_damage_gives_an_error_or_rows(junk, position):
    try:
        assert parse(CLEAN[:position].encode() + junk + CLEAN[position:].encode()).rows
    except KeyListError as error:
        assert str(error)


async def test_an_import_is_all_or_nothing_and_may_come_before_the_meter(site):
    [meter] = site.build(1, family="idis")
    await site.lab.set_power(meter, False)
    hes = await site.start(with_keys=False)
    with pytest.raises(Declined, match="row 3"):
        await order(site, "import", site.lab.key_list + "ABC1,,,,00,,,,,", False)
    with site.failing_disk(), pytest.raises(Declined, match="cannot be written"):
        await order(site, "import", site.lab.key_list, False)
    assert await order(site, "status") == []

    assert await order(site, "import", site.lab.key_list.lower(), False) == {"meters": 1, "unseen": 1, "nodes": 0}

    await site.lab.set_power(meter, True)
    hes = await site.settle()
    assert await hes.read(2, CLOCK)


async def test_the_database_alone_gives_no_key_away_and_the_right_device_key_brings_them_back(site):
    [meter] = site.build(1, family="idis")
    await site.start()
    await site.stop_daemon()
    key, path = setup_of(meter).keys.encryption, site.folder / "state/device.key"
    everything = b"".join(file.read_bytes() for file in path.parent.iterdir())
    assert (key in everything, key.hex().encode() in everything.lower(), path.stat().st_mode & 0o77) == (
        False,
        False,
        0,
    )

    path.rename(site.folder / "kept")
    await site.start_daemon(with_keys=False)
    hes = await site.settle()
    assert ((await hes.get(2, CLOCK)).size, (await incidents(hes))[0]) == (EHANDSHAKE, -11)
    await site.stop_daemon()

    (site.folder / "kept").replace(path)
    await site.start_daemon(with_keys=False)
    assert await (await site.settle()).read(2, CLOCK)
