"""What the firmware pages have in common."""

from functools import lru_cache

from dcu.firmware.download import LONGEST_URL
from dcu.firmware.meters.desk import Desk
from webui.parts import Parts
from webui.request import Upload
from webui.routing import BadInput, Request


@lru_cache(maxsize=1)
def desk(parts: Parts) -> Desk:
    return Desk(parts.campaigns, parts.registry)


def url_in(request: Request) -> str:
    url = request.text("url", longest=LONGEST_URL)
    if not url.lower().startswith(("http://", "https://")):
        raise BadInput("The address must begin with http:// or https://.", "url")
    return url


def file_or_url(request: Request) -> Upload | str:
    if request.has("url") == ("file" in request.files):
        raise BadInput("Either choose a file or give an address.", "file")
    if request.has("url"):
        return url_in(request)
    if not request.file().size:
        raise BadInput("The file is empty.", "file")
    return request.file()
