"""The modem's serial receiver, which forgives less than the host's."""

from plc import usi


class Receiver:
    """A flag opens a frame and the next one closes it, so a frame that shares a flag with the one before is lost."""

    def __init__(self) -> None:
        self._frame: bytes | None = None

    def feed(self, received: bytes) -> list[usi.Frame]:
        frames = []
        *ended, rest = received.split(usi.FLAG)
        for chunk in ended:
            if self._frame is None or not self._frame + chunk:
                self._frame = b""
                continue
            frame, self._frame = usi.decode(self._frame + chunk), None
            if frame and 2 + len(frame.payload) + usi.check_size(frame.protocol) < usi.MODEM_RECEIVE_BUFFER:
                frames.append(frame)
        if self._frame is not None:
            self._frame = self._frame + rest if len(self._frame) < 2 * usi.MODEM_RECEIVE_BUFFER else None
        return frames
