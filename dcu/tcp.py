"""What all our TCP connections share."""

import asyncio
import os
import socket
import ssl


def keep_alive(writer: asyncio.StreamWriter) -> None:
    """Has the kernel notice, within two minutes, a peer that vanished while nothing was being sent."""
    connection = writer.get_extra_info("socket")
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in ((socket.TCP_KEEPIDLE, 60), (socket.TCP_KEEPINTVL, 15), (socket.TCP_KEEPCNT, 4)):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


def describe(error: OSError) -> str:
    """The cause in a few words, without asyncio's account of the attempt."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS says {(error.reason or 'error').lower().replace('_', ' ')}"
    if isinstance(error, TimeoutError):
        return "no answer"
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
    cause = cause or "the other side hung up"
    return cause[:1].lower() + cause[1:]
