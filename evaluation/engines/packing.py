"""Send work to another process with the user's code and data as they are here and now."""

from __future__ import annotations

import contextlib
import pickle
import threading
import uuid
import warnings
from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

from cpet_gym.support import origins

_TURN = threading.Lock()
_originals: WeakValueDictionary[bytes, Any] = WeakValueDictionary()


def pack(work: Any) -> bytes:
    """A pickle of `work`. The user's classes, functions and the globals they read go by value.

    A worker that imported them would miss a reload, an assignment, or weights loaded since.
    """
    import cloudpickle

    try:
        with _users_modules_by_value():
            pickled = cloudpickle.dumps(work)
    except Exception as error:
        pickled = cloudpickle.dumps(work)
        warnings.warn(
            f"your modules cannot be sent to the workers as they stand ({error}), so the workers "
            "import them from their files. A change made only in this process is not seen there",
            stacklevel=2,
        )
    _originals[token := uuid.uuid4().bytes] = work
    return pickle.dumps(_Parcel(token, pickled))


class _Parcel:
    def __init__(self, token: bytes, pickled: bytes) -> None:
        self.contents = token, pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, self.contents


def _opened(token: bytes, pickled: bytes) -> Any:
    # In the process that packed it, unpickling would overwrite the user's classes with copies.
    return _originals.get(token) or pickle.loads(pickled)


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    import cloudpickle

    with _TURN, contextlib.ExitStack() as stack:
        already = cloudpickle.list_registry_pickle_by_value()
        for name, module in origins.users_modules().items():
            if name == module.__name__ and name not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
