"""Uses the installed web UI as a browser and a script do, and prints the status of all that it has asked for."""

import json
import re
import ssl
import sys
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import jinja2

import webui
from webui.routing import Kind, routes

certificate, name, password, token, meter = sys.argv[1:]
https = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=certificate))
opener = urllib.request.build_opener(https, urllib.request.HTTPCookieProcessor(), urllib.request.ProxyHandler({}))
bearer, seen = {"Authorization": f"Bearer {token}"}, {}


def ask(path, body=None, headers=None):
    try:
        answer = opener.open(urllib.request.Request(f"https://127.0.0.1:8443{path}", body, headers or {}))
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        seen[path] = answer.status
        return answer.read().decode(errors="replace")


page = ask("/login", urllib.parse.urlencode({"name": name, "password": password, "next": "/account"}).encode())
fields = {"_csrf": re.search('name="_csrf" value="(.+?)"', page)[1], "idle_minutes": 30}
parts = "".join(f'--b\r\nContent-Disposition: form-data; name="{k}"\r\n\r\n{v}\r\n' for k, v in fields.items())
page = ask("/settings/access/rules", f"{parts}--b--\r\n".encode(), {"Content-Type": "multipart/form-data; boundary=b"})
assert 'value="30"' in page
for route in (one for one in routes() if one.kind is Kind.VIEW or one.api == one.path):
    if "{" not in (path := route.path.replace("{meter}", meter)):
        for file in re.findall('"(/static/.+?)"', ask(path)):
            ask(file)
        if route.api:
            ask(route.api.replace("{meter}", meter), headers=bearer)
for template in Path(webui.__file__).parent.rglob("*.html"):  # those of the pages that were not reached, too
    jinja2.Environment().parse(template.read_text(), str(template))
print(json.dumps(seen))
