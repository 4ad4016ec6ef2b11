"""Writes docs/api.md from the routes: python -m webui.api_docs > docs/api.md"""

from itertools import groupby

from webui import filters
from webui.routing import Route, routes

_INTRODUCTION = """\
# The JSON API

Every page of the [web UI](web.md) has its data under `/api/`, and every form its action.
`python -m webui.api_docs > docs/api.md` writes this page from the code.

```sh
TOKEN=$(sudo dcu user tokens add NAME my-script)     # or in the web UI, on your account's page
curl --insecure -H "Authorization: Bearer $TOKEN" https://127.0.0.1:8443/api/account
curl --insecure -H "Authorization: Bearer $TOKEN" https://127.0.0.1:8443/api/settings/access/rules \\
     -H "Content-Type: application/json" -d '{"idle_minutes": 10}'
```

`--insecure` is for the unit's own machine. From another, [check the certificate](web.md#the-certificate).

- A GET takes its parameters in the query. A POST takes a JSON object or a form, and files as `multipart/form-data`
  (`curl -F`). It answers with `message`, and the fields that are named below.
- Times are Unix seconds, unless a route says otherwise. A parameter that is a time may also be ISO 8601, which is in
  the unit's zone if it has no offset.
- A long list comes in pages. Ask with `page`, from 1, and `per_page`, up to 500; the answer's paging figures are
  `page`, `pages`, `per_page` and `total`.
- Each route names the least role that may use it. A browser's session may read the API, but only a token may POST.
- Fields may be added. `message` and `error` are for people, and their words may change.

A failure has `error`, and `field` if one parameter is at fault:

| Status | Meaning |
|---|---|
| 400 | a parameter is missing or wrong |
| 401 | there is no valid token |
| 403 | the token's role is too low |
| 404, 405 | there is no such thing, or it takes the other method |
| 408, 413, 415 | the body is too slow, too large, or of an unknown type |
| 409 | it cannot be done now, or on this unit |
| 429 | too much is under way; try again |
| 500, 507 | the concentrator has failed, or has no room for the file |
"""


def _area(route: Route) -> str:
    word = (route.api or "").removeprefix("/api").split("/")[1].partition(".")[0]
    return "Monitoring" if not (route.api or "").startswith("/api/") else word.capitalize()


def text() -> str:
    parts = [_INTRODUCTION]
    offered = sorted((route for route in routes() if route.api), key=lambda one: (_area(one), one.api, one.method))
    for area, its_routes in groupby(offered, _area):
        parts.append(f"## {area}\n")
        for route in its_routes:
            role = f"Role: {route.role}." if route.role else "No authorisation."
            limit = (
                f" Files: up to {filters.size(route.most_bytes)}.".replace("\u00a0", " ") if route.most_bytes else ""
            )
            parts.append(f"### `{route.method} {route.api}`\n\n{role}{limit}\n\n{route.description}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    print(text(), end="")
