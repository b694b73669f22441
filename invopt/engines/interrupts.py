"""Lets Ctrl-C, and any other signal whose Python handler raises, arrive as its own exception.

Python runs a handler wherever the main thread happens to be. An exception raised in one of Ipopt's
callbacks can crash the process, and CasADi swallows one or turns it into another. So inside
`Shield`:

- in a call to CasADi or in an import, the handler waits until that call returns;
- inside `HeldSignals`, it waits for the next `safe_point`;
- anywhere else it runs at once, so plain Python needs no safe points;
- what it raised is raised again at each safe point and at the end, in case something caught it.

Other threads get no signals, and for them all of this does nothing.
"""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

_FRAGILE = ("casadi", "cyipopt", "importlib")
"""The packages in whose calls an exception may be lost, changed or fatal."""
_SIGNALS = tuple(signal.valid_signals())


@dataclass
class _State:
    """The main thread's shield."""

    depth: int = 0
    """How many shields are open."""
    holds: int = 0
    """How many of those are `HeldSignals`."""
    root: FrameType | None = None
    """The frame that entered the outermost shield."""
    relays: dict[int, _Relay] = field(default_factory=dict)
    waiting: dict[int, Callable[..., Any]] = field(default_factory=dict)
    """The handlers that have been put off, by their signals."""
    raised: BaseException | None = None
    """What a handler has raised."""


_state = _State()


@dataclass
class _Relay:
    """Stands in for a signal's handler, and runs it at once or puts it off."""

    handler: Callable[..., Any]

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not _state.depth:
            self.handler(number, frame)
            return
        _state.waiting[number] = self.handler
        if _state.holds:
            return
        if not _is_fragile(frame):
            _run_waiting(frame)
        elif sys.getprofile() is None:  # Under a profiler, it waits for a safe point instead.
            sys.setprofile(_on_return)


def _is_fragile(frame: FrameType | None) -> bool:
    """Whether a call to a fragile package, or to this module, is under way inside the shield."""
    while frame is not None and frame is not _state.root:
        module = str(frame.f_globals.get("__name__"))
        if module == __name__ or module.partition(".")[0] in _FRAGILE:
            return True
        frame = frame.f_back
    return False


def _on_return(frame: FrameType, event: str, _: object) -> None:
    """A profile function: runs the waiting handlers as if the fragile call itself had raised."""
    if event != "return" or frame.f_globals.get("__name__") == __name__:
        return
    if _state.holds or not _state.waiting:
        sys.setprofile(None)
    elif not _is_fragile(frame.f_back):
        sys.setprofile(None)
        _run_waiting(frame.f_back)


def _run_waiting(frame: FrameType | None) -> None:
    while _state.waiting:
        number, handler = _state.waiting.popitem()
        try:
            handler(number, frame)
        except BaseException as error:
            _state.raised = error
            raise
        finally:
            if _state.depth:  # A handler for a first Ctrl-C often sets another for the second.
                _install_relays()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def safe_point() -> None:
    """Run the handlers that are waiting, and raise whatever a handler has raised."""
    if (_state.waiting or _state.raised is not None) and _is_main_thread():
        _run_waiting(sys._getframe(1))
        if _state.raised is not None:
            raise _state.raised


class Shield:
    """A context in which a signal handler's exception is neither lost nor changed. It nests."""

    def __enter__(self) -> None:
        if not _is_main_thread():
            return
        if not _state.depth:
            _state.root, _state.raised = _caller(), None
        _state.depth += 1
        try:
            if _state.depth == 1:
                _install_relays()
            safe_point()
        except BaseException as error:
            Shield.__exit__(self, type(error), error, None)
            raise

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not _is_main_thread():
            return
        # From here, the outermost shield's relays pass signals straight on.
        _state.depth -= 1
        try:
            if not _state.depth:
                _remove_relays()
            _run_waiting(_caller())
            if _state.raised is not None and _state.raised is not error:
                raise _state.raised from None
        finally:
            if not _state.depth:
                _state.root = _state.raised = None
                _state.waiting.clear()


def _caller() -> FrameType:
    """The nearest frame outside this module."""
    frame = sys._getframe()
    while frame.f_globals is globals() and frame.f_back is not None:
        frame = frame.f_back
    return frame


def _install_relays() -> None:
    for number in _SIGNALS:
        if callable(handler := signal.getsignal(number)):
            # An interrupt can cut short the removal of the relays, which leaves a harmless one.
            relay = handler if isinstance(handler, _Relay) else _Relay(handler)
            _state.relays[number] = relay
            signal.signal(number, relay)


def _remove_relays() -> None:
    if sys.getprofile() is _on_return:
        sys.setprofile(None)
    while _state.relays:
        number, relay = _state.relays.popitem()
        current: object = signal.getsignal(number)
        if current is relay:  # A handler may have set another since.
            signal.signal(number, relay.handler)


class HeldSignals(Shield):
    """A shield in which handlers run only at safe points, for C code that calls back to Python."""

    def __enter__(self) -> None:
        super().__enter__()
        if _is_main_thread():
            _state.holds += 1

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if _is_main_thread():
            _state.holds -= 1
        super().__exit__(kind, error, trace)


class ShieldedLock(Shield):
    """A reentrant lock that shields its holder, and that no interrupt leaves locked."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        super().__enter__()
        try:
            while not self._lock.acquire(timeout=0.05):
                safe_point()
        except BaseException as error:
            super().__exit__(type(error), error, None)
            raise

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._lock.release()
        super().__exit__(kind, error, trace)
