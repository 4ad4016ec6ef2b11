"""A key list raises only KeyListError, whose words are printable and repeat no key. What it gives is usable."""

import re

from dcu.security import key_list
from dcu.security.credentials import MAX_PASSWORD, Secret

_KEY = "000102030405060708090A0B0C0D0EF1"


def seeds():
    texts = [
        f"meter,role,encryption key,ak,password,policy,mechanism\nABC1,management,{_KEY},{_KEY},word,,\n" * 2,
        f'# 7\r\nSerial;Key (KEK);MAC;PSK;note\r\n="0123";0x{_KEY};00:80:e1:00:00:01;{_KEY};"a\nb"\r\n',
        f"eui64\tpsk\n0080e1fffe000001\t'{_KEY}\n#N/A\t1.2E+31\n",
    ]
    return [*(text.encode() for text in texts), texts[0].encode("utf-16"), texts[1].encode("utf-8-sig")]


def check(data):
    try:
        found = key_list.parse(data)
    except key_list.KeyListError as error:
        assert str(error).isprintable() and not re.search("[0-9A-Fa-f]{12}", str(error))
        return False
    for row in found.rows:
        assert row.name and row.name.decode("ascii").isprintable()
        for kind, secret in row.secrets.items():
            assert 0 < len(secret) <= MAX_PASSWORD if kind is Secret.PASSWORD else len(secret) == 16
    assert all(len(mac) in (6, 8) and len(key) == 16 for mac, key in found.network_keys.items())
    return True
