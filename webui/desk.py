"""From an HTTP request to its answer: who asks, whether they may, and the page, JSON or file that results."""

import asyncio
import contextlib
import hashlib
import hmac
import logging
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from dcu.control import Declined
from dcu.events.reasons import Incident
from dcu.host.system import Refused
from webui import bodies, filters, responses
from webui.errors import BadInput, Conflict, NotFound, Problem
from webui.parts import Parts
from webui.rendering import Page, Renderer, static_files
from webui.request import Request
from webui.routing import Done, File, Kind, Match, Refusals, Route, Router, routes

log = logging.getLogger(__name__)

LOG_IN = "/login"
LIVE = "X-Live"
_MOST_UPLOADS = 2


class Desk:
    def __init__(self, parts: Parts, on_authorised: Callable[[web.BaseRequest], None]) -> None:
        self._parts = parts
        self._on_authorised = on_authorised
        self._uploads = asyncio.Semaphore(_MOST_UPLOADS)
        self._router = Router(routes())
        self._renderer = Renderer(filters.all_filters(parts.settings.zone, parts.clock))
        self._is_secure = parts.certificate is not None
        # Cookies know no ports, and several units may be reached through tunnels on one host.
        unit = hashlib.sha256(parts.keyring.first_title).hexdigest()[:8]
        self.cookie = f"__Host-dcu-{unit}" if self._is_secure else f"dcu-{unit}"

    async def answer(self, http: web.BaseRequest) -> web.StreamResponse:
        path, method = http.rel_url.raw_path, "GET" if http.method == "HEAD" else http.method
        if method == "GET" and (file := static_files().get(path)):
            keep = "max-age=31536000, immutable" if http.query.get("v") == file.version else "no-cache"
            return responses.response(200, file.content, file.content_type, {"Cache-Control": keep})
        match, request = self._router.find(method, path), Request(self._parts, http.remote or "")
        for_script = match.for_script if match else path.startswith("/api/")
        try:
            self._identify(http, request, for_script)
            if not match:
                other = self._router.find("POST" if method == "GET" else "GET", path)
                raise Problem(405, f"This address takes {other.route.method} only.") if other else NotFound()
            if not request.role and (match.route.role or LIVE in http.headers):
                return self._turn_away(http, match)
            async with contextlib.AsyncExitStack() as stack:
                return await self._serve(http, request, match, stack)
        except Problem as raised:
            problem = raised
        except Exception:
            log.exception("the answer to %s %s failed", method, match.route.path if match else "an unknown path")
            problem = Problem(500, "Something went wrong in the concentrator. Its log has the details.")
        if for_script:
            return responses.as_json(
                problem.status,
                {"error": filters.sentence(str(problem))} | ({"field": problem.field} if problem.field else {}),
            )
        return self._html(problem.status, "error.html", Page(request, path), {"problem": problem})

    def _identify(self, http: web.BaseRequest, request: Request, for_script: bool) -> None:
        """A browser's cookie serves to read the API too, but only a token to change things through it."""
        scheme, _, secret = http.headers.get("Authorization", "").partition(" ")
        if for_script and (scheme or http.method == "POST"):
            if scheme.lower() == "bearer" and (token := self._parts.accounts.token_for(secret.strip())):
                request.user, request.role = token.user, token.role
                request.who = f"web user {token.user} by token {token.name} from {request.peer}"
            elif scheme:
                self._deny(request, f"a request from {request.peer} has no valid token")
        elif session := self._parts.sessions.find(_cookie(http, self.cookie)):
            request.session, request.user, request.role = session, session.user.name, session.user.role
            request.who = f"web user {request.user} from {request.peer}"
            if not (for_script or LIVE in http.headers):
                session.touch()
        if request.role:
            self._on_authorised(http)

    def _deny(self, request: Request, text: str) -> None:
        self._parts.events.incident(Incident.PERMISSION_DENIED, text, source=("web", request.peer))

    def _turn_away(self, http: web.BaseRequest, match: Match) -> web.Response:
        if LIVE in http.headers and not match.for_script:
            # A 401 is an error in a browser's console.
            return responses.response(200, b"", "text/plain", {"X-Logged-Out": "1"})
        if match.for_script:
            words = "Send a valid token, as in: Authorization: Bearer TOKEN"
            return responses.as_json(401, {"error": words}, {"WWW-Authenticate": "Bearer"})
        query = {"next": http.rel_url.raw_path_qs} if match.route.kind is Kind.VIEW and http.path_qs != "/" else {}
        query |= {"ended": "1"} if _cookie(http, self.cookie) else {}
        return responses.redirect(http, LOG_IN + (f"?{urlencode(query, errors='replace')}" if query else ""))

    async def _serve(
        self, http: web.BaseRequest, request: Request, match: Match, stack: contextlib.AsyncExitStack
    ) -> web.StreamResponse:
        route, session = match.route, request.session
        if route.role and not request.may(route.role):
            self._deny(request, f"{request.who} may not {route.method} {route.path}")
            raise Problem(403, f"This needs the role {route.role}, and you have the role {request.role}.")
        request.path = match.parameters
        if route.kind is Kind.ACTION:
            return await self._act(http, request, match, stack)
        request.values = bodies.fields(http.rel_url.raw_query_string)
        result = await _call(route, request)
        if isinstance(result, File):
            return await responses.send(http, result)
        if match.for_script:
            return responses.as_json(200, result)
        page = Page(request, http.rel_url.raw_path)
        if session and session.news and LIVE not in http.headers:
            (page.message, page.result), session.news = session.news, None
        return self._html(200, route.template, page, result)

    async def _act(
        self, http: web.BaseRequest, request: Request, match: Match, stack: contextlib.AsyncExitStack
    ) -> web.StreamResponse:
        def vet() -> None:
            if match.for_script:
                return
            token = request.secret("_csrf").encode()
            is_forged = match.route.role and not (session and hmac.compare_digest(token, session.csrf.encode()))
            if is_forged or _is_from_elsewhere(http):
                raise Problem(403, "This form is out of date, or is not this unit's. Load the page again.")

        session = request.session
        try:
            if match.route.most_bytes:
                if self._uploads.locked():
                    raise Problem(429, "Other uploads are under way. Try again when they are done.")
                await stack.enter_async_context(self._uploads)
            await bodies.read(http, request, match.route.most_bytes, stack, vet)
            vet()
            self._identify(http, fresh := Request(self._parts, request.peer), match.for_script)
            if match.route.role and not fresh.role:  # a body may take long
                return self._turn_away(http, match)
            result: Done | File = await _call(match.route, request)
        except Problem as problem:
            if match.for_script or (problem.status == 403 and match.route.role):
                raise
            return await self._again(http, request, problem)
        if isinstance(result, File):
            return await responses.send(http, result)
        if match.for_script:
            return responses.as_json(200, {"message": result.message} | result.data)
        response = responses.redirect(http, self._local(result.to or "") or self._origin(http, request))
        if request.session and result.message:
            request.session.touch()
            request.session.news = result.message, result.data
        if request.session is not session:
            key, age = (request.session.key, None) if request.session else ("", 0)
            response.set_cookie(
                self.cookie, key, max_age=age, httponly=True, samesite="Strict", secure=self._is_secure or None
            )
        return response

    async def _again(self, http: web.BaseRequest, request: Request, problem: Problem) -> web.Response:
        """The page that the form was on, with the cause and what was typed."""
        path, _, query = self._origin(http, request).partition("?")
        match = self._router.page(path)
        if not match or (match.route.role and not request.may(match.route.role)):
            raise problem
        asking = replace(request, path=match.parameters, values=bodies.fields(query), files={})
        try:
            data = await _call(match.route, asking)
        except Problem:
            raise problem from None
        page = Page(asking, path, problem=problem, failed_form=http.rel_url.raw_path, typed=request.values)
        return self._html(problem.status, match.route.template, page, data)

    def _origin(self, http: web.BaseRequest, request: Request) -> str:
        """The page that a form names as its own, or else the nearest above the action."""
        words = http.rel_url.raw_path.split("/")
        above = ("/".join(words[:count]) for count in range(len(words), 1, -1))
        return next(filter(None, map(self._local, (request.secret("_page"), *above))), "/")

    def _local(self, url: str) -> str | None:
        """Only our own pages are gone to."""
        is_ours = re.fullmatch(r"[!-\[\]-~]{1,4000}", url) and self._router.page(re.split("[?#]", url)[0])
        return url if is_ours else None

    def _html(self, status: int, template: str, page: Page, data: dict[str, Any]) -> web.Response:
        return responses.response(
            status, self._renderer.render(template, page, data).encode(errors="replace"), "text/html"
        )


async def _call(route: Route, request: Request) -> Any:
    refusals: Refusals = (Refused, Declined, *route.refusals)
    try:
        return await route.handler(request)
    except refusals as refusal:
        raise Conflict(str(refusal) or type(refusal).__name__) from None
    except ValueError as error:
        if route.kind is Kind.ACTION and type(error) is ValueError:
            raise BadInput(str(error)) from None
        raise


def _cookie(http: web.BaseRequest, name: str) -> str:
    """Whatever else has had this address may have left cookies, and at an odd one aiohttp 3.8 drops them all."""
    pairs = (pair.strip().partition("=") for pair in http.headers.get("Cookie", "").split(";"))
    return {key: value for key, _, value in pairs}.get(name, "")


def _is_from_elsewhere(http: web.BaseRequest) -> bool:
    """By the browser's own word, which also guards the log-in form, before there is a session."""
    if site := http.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin = http.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != http.headers.get("Host")
