"""The certificates of DCSAP and of the web UI."""

from cryptography import x509

from dcu.security import certificates
from dcu.security.certificates import CertificateError, common_name, moment
from dcu.security.installed import LARGEST, NotStored, OwnCertificate
from dcu.security.tls import WARNING, TrustKeeper
from webui.pages.settings.clock import words
from webui.parts import Parts
from webui.routing import Conflict, Data, Done, File, NotFound, Request, Role, action, upload, view

_PATH = "/settings/certificates"
_REFUSALS = CertificateError, NotStored
_MOST_HOSTS = 32


@view(_PATH, Role.READER, "settings/certificates.html")
async def shown(request: Request) -> Data:
    """`dcsap` is null without TLS, and `web` on plain HTTP. Each has its `certificate`, whether that is `installed` and
    so outranks the file, and whether a new one is `requested`. A certificate has `name`, `issuer`, `hosts`, `serial`,
    `sha256`, `not_before`, `not_after` and `state`: valid, ending, expired or early. `dcsap` also has `authorities`,
    `authorities_installed`, `revocations_installed` and `revocations`, each with `issuer`, `made`, `next_update` and
    the number `revoked`. `web` also has `self_signed`, and the `problem` if the configured one is not in use.
    """
    parts, now = request.parts, request.parts.clock.now()
    dcsap = web = None
    if keeper := parts.trust:
        keeper.refresh()
        trust, (own, ca, crl) = keeper.trust, keeper.installed
        dcsap = _own(own, trust.own, now) | {
            "authorities": [described(each, now) for each in trust.authorities],
            "authorities_installed": bool(ca.pem),
            "revocations": list(map(_revocations, trust.lists)),
            "revocations_installed": bool(crl.pem),
        }
    if (ours := parts.certificate) and ours.certificate:
        web = _own(ours.installed, ours.certificate, now)
        web |= {"self_signed": ours.is_own, "problem": ours.problem or None}
    return {"dcsap": dcsap, "web": web}


@action(_PATH + "/{server}/request", Role.ADMINISTRATOR, refusals=_REFUSALS)
async def signing_request(request: Request) -> File:
    """Gives a signing request for `dcsap` or `web` in PEM, with the Common Name `name` and the addresses or names in
    `hosts`. Its key is made on the unit, and stays the same until a certificate for it is installed.
    """
    own, hosts = _server(request), words(request, "hosts")
    if len(hosts) > _MOST_HOSTS:
        raise ValueError(f"give at most {_MOST_HOSTS} addresses or names")
    content = await own.request(request.text("name"), hosts, request.who)
    return File(f"{request.parts.host.identity.name}-{request.path['server']}.csr", "application/pkcs10", content)


@upload(_PATH + "/{server}/install", Role.ADMINISTRATOR, LARGEST, refusals=_REFUSALS)
async def install(request: Request) -> Done:
    """Installs the certificate in `file`, in PEM with any CAs above it, or in DER. It must be valid now, and be for the
    key of the signing request or for the one in use.
    """
    await _server(request).install(request.file().read(), request.who)
    return Done("The certificate is installed. New connections get it from now on.")


@action(_PATH + "/{server}/remove", Role.ADMINISTRATOR, refusals=_REFUSALS)
async def remove(request: Request) -> Done:
    """Discards the installed certificate and its key, so that the configured files count again."""
    await _server(request).remove(request.who)
    return Done("The installed certificate is removed.")


@upload(_PATH + "/authorities/install", Role.ADMINISTRATOR, LARGEST, refusals=_REFUSALS)
async def install_authorities(request: Request) -> Done:
    """Trusts the CAs in `file` to sign head-ends: beside the others, or with `replace` in their place."""
    replace = request.flag("replace")
    await _keeper(request.parts).install_authorities(request.file().read(), request.who, replace=replace)
    return Done("The CA is trusted, and no other." if replace else "The CA is trusted.")


@upload(_PATH + "/revocations/install", Role.ADMINISTRATOR, LARGEST, refusals=_REFUSALS)
async def install_revocations(request: Request) -> Done:
    """Installs the revocation lists in `file`. Each must be signed by a trusted CA, and replaces its older one."""
    await _keeper(request.parts).install_revocations(request.file().read(), request.who)
    return Done("The revocation list is installed. Sessions of revoked head-ends are closed.")


@action(_PATH + "/authorities/remove", Role.ADMINISTRATOR, refusals=_REFUSALS)
async def remove_authorities(request: Request) -> Done:
    """Trusts the CAs of the configured file again, and no others."""
    keeper = _keeper(request.parts)
    await keeper.remove(keeper.installed.ca, request.who)
    return Done("The CAs of the configured file count again.")


@action(_PATH + "/revocations/remove", Role.ADMINISTRATOR, refusals=_REFUSALS)
async def remove_revocations(request: Request) -> Done:
    """Goes back to the revocation lists of the configured file, if there is one."""
    keeper = _keeper(request.parts)
    await keeper.remove(keeper.installed.crl, request.who)
    return Done("The installed revocation lists are removed.")


def described(certificate: x509.Certificate, now: float) -> Data:
    start, end = certificates.validity(certificate)
    return {
        "name": common_name(certificate.subject) or certificate.subject.rfc4514_string(),
        "issuer": common_name(certificate.issuer) or certificate.issuer.rfc4514_string(),
        "hosts": certificates.hosts_of(certificate),
        "serial": f"{certificate.serial_number:x}",
        "sha256": certificates.fingerprint(certificate),
        "not_before": int(start),
        "not_after": int(end),
        "state": "early" if now < start else "expired" if now > end else "ending" if end - now < WARNING else "valid",
    }


def _own(own: OwnCertificate, certificate: x509.Certificate, now: float) -> Data:
    return {"certificate": described(certificate, now), "installed": own.is_installed, "requested": own.is_requested}


def _revocations(revocations: x509.CertificateRevocationList) -> Data:
    made, due = moment(revocations, "last_update"), moment(revocations, "next_update")
    times = {"made": made and int(made), "next_update": due and int(due)}
    return {"issuer": common_name(revocations.issuer), "revoked": len(revocations), **times}


def _keeper(parts: Parts) -> TrustKeeper:
    if not parts.trust:
        raise Conflict("DCSAP has no TLS; add a [dcsap.tls] section to the configuration")
    return parts.trust


def _server(request: Request) -> OwnCertificate:
    match request.path["server"], request.parts.certificate:
        case "dcsap", _:
            return _keeper(request.parts).installed.own
        case "web", None:
            raise Conflict("the web UI is on plain HTTP, and has no certificate")
        case "web", ours if ours:
            return ours.installed
    raise NotFound("The certificates are dcsap and web.")
