from dcu.config import settings
from dcu.meters.families import Families


def load(tmp_path, content):
    path = tmp_path / "dcu.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    loaded = settings.load(path)
    Families(loaded)
    return loaded
