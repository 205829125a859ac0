"""A loopback proxy between a service and its Redis, which loses or delays chosen messages."""

import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field

# Bytes that only one kind of request has.
APPEND = b'"batches":'
CLAIM = b'"lease_ms":'
CONFIGURE = b'"only_if_empty":'
POLL = b"SRANDMEMBER"
PUBLISH = b'"folded_bytes":'
READ_DELTAS = b"LRANGE"
READ_STATES = b'"claim":'


@dataclass
class Trap:
    marker: bytes
    loses_reply: bool
    cuts_sender: bool = False
    caught: threading.Event = field(default_factory=threading.Event)
    released: threading.Event = field(default_factory=threading.Event)
    answered: threading.Event = field(default_factory=threading.Event)

    def wait(self):
        assert self.caught.wait(30), f"no request had {self.marker!r}"

    def release(self):
        """Pass the request on, and wait until Redis has carried it out."""
        self.released.set()
        assert self.answered.wait(30)


class Proxy:
    def __init__(self, redis_port):
        self.redis_port = redis_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        self.loses_announcements = False
        self.announcements_lost = 0
        self._traps, self._armed, self._lock = [], [], threading.Lock()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.reset()
        _close(self._listener)

    def reset(self):
        self.loses_announcements = False
        self._armed.clear()
        for trap in self._traps:
            trap.released.set()

    def hold(self, marker):
        """Keep the next such request from Redis until it is released."""
        return self._arm(Trap(marker, loses_reply=False))

    def strand(self, marker):
        """As `hold`, but the sender sees its connection break, and so sends another copy."""
        return self._arm(Trap(marker, loses_reply=True, cuts_sender=True))

    def drop_reply(self, marker):
        """Let Redis carry out the next such request, then break the connection."""
        trap = Trap(marker, loses_reply=True)
        trap.released.set()
        return self._arm(trap)

    def _arm(self, trap):
        self._traps.append(trap)
        self._armed.append(trap)
        return trap

    def _accept(self):
        with suppress(OSError):
            while True:
                service, _ = self._listener.accept()
                try:
                    redis = socket.create_connection(("127.0.0.1", self.redis_port))
                except ConnectionError:
                    _close(service)
                    continue
                sprung = []
                for end in (service, redis):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for pump in (self._pass_requests, self._pass_replies):
                    threading.Thread(
                        target=pump, args=(service, redis, sprung), daemon=True
                    ).start()

    def _pass_requests(self, service, redis, sprung):
        with suppress(OSError):
            while request := service.recv(2**20):
                if trap := self._spring(request):
                    if trap.cuts_sender:
                        service.shutdown(socket.SHUT_RDWR)
                    trap.caught.set()
                    trap.released.wait()
                    sprung.append(trap)
                redis.sendall(request)
            redis.shutdown(socket.SHUT_WR)

    def _pass_replies(self, service, redis, sprung):
        with suppress(OSError):
            while reply := redis.recv(2**20):
                if sprung and not reply.startswith(b"-NOSCRIPT"):
                    trap = sprung.pop()
                    trap.answered.set()
                    if trap.loses_reply:
                        break
                if self.loses_announcements and reply.startswith(b"*3\r\n$7\r\nmessage"):
                    self.announcements_lost += 1
                else:
                    service.sendall(reply)
        _close(service)
        _close(redis)

    def _spring(self, request):
        with self._lock:
            for trap in self._armed:
                if trap.marker in request and (trap.loses_reply or not trap.released.is_set()):
                    self._armed.remove(trap)
                    return trap
        return None


def _close(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)  # Unlike `close`, this wakes a thread that is reading.
    end.close()
