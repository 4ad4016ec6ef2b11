"""Uses the installed web UI with the standard library alone, and prints the status of all that it has asked for."""

import json
import re
import ssl
import sys
import urllib.error
import urllib.parse
import urllib.request

from webui.routing import Kind, routes

certificate, name, password, token = sys.argv[1:]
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
for route in routes():
    if route.kind is Kind.VIEW and "{" not in route.path:
        for path in re.findall('"(/static/.+?)"', ask(route.path)):
            ask(path)
    if route.api and "{" not in route.api and (route.kind is Kind.VIEW or route.api == route.path):
        ask(route.api, headers=bearer)
print(json.dumps(seen))
