"""However a database is damaged, the check of it and the salvage raise nothing, and what they leave is sound.

Only a file that says that it is another program's, or a newer version's, is refused. An input is a list of changes to a
good database: a page, a place counted from either end of it, and the bytes to write there.
"""

from unittest import mock

from dcu.recovery import damage
from dcu.store.database import FILE_NAME, SUSPECT, StoreError
from tests.fuzz import inputs, stores
from tests.support.recovery import NOW

LONGEST = 256
_PAGE = 4096


def seeds():
    return [b"\0\0\0gone", b"\1\0\0\5", inputs.joined(b"\0\0\x64\0", b"\2\xff\xf0\xff\xff", b"\6\0\3\0\7")]


def check(data):
    content = bytearray(stores.sample()[0])
    for page, change in inputs.steps(data):
        start = page * _PAGE % len(content) + int.from_bytes(change[:2]) % _PAGE
        content[start : start + len(change[2:])] = change[2:]
    with inputs.scratch() as folder, mock.patch("os.fsync"), mock.patch.object(damage, "log") as log:
        (folder / FILE_NAME).write_bytes(content)
        (folder / SUSPECT).touch()
        try:
            damage._prepare(folder, mock.Mock(now=lambda: NOW))
            assert damage.find_damage(folder / FILE_NAME, whole=True) is None
        except StoreError as error:
            if not any(words in str(error) for words in ("another program", "newer version", "not a database of")):
                raise
    return log.error.called
