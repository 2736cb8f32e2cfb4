"""numba's cache of compiled kernels, made safe for many jobs at once and for an install that cannot be written."""

import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from .digests import digest

KERNELS = "kernels"
_CACHING = "numba.core.caching"


class _Mender:
    """Mends numba when it is imported, which takes too long to do beforehand."""

    folder = Path()
    mended = False

    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        if name != _CACHING or not (spec := PathFinder.find_spec(name, path)) or not spec.loader:
            return None
        execute = spec.loader.exec_module

        def execute_and_mend(module: ModuleType) -> None:
            execute(module)
            self.mend(module)

        spec.loader.exec_module = execute_and_mend  # type: ignore[method-assign]
        return spec

    def mend(self, caching: Any) -> None:
        locators = caching.CacheImpl._locator_classes
        beside_source = next(locator for locator in locators if locator.__name__.endswith("InTreeCacheLocator"))
        locators.append(type("InWorkFolder", (beside_source,), {"get_cache_path": self._fallback}))
        caching.IndexDataCacheFile.save = _save

    def _fallback(self) -> str:
        return str(self.folder)


def _save(index: Any, key: object, data: object) -> None:
    """Name a kernel's file after its key.

    numba numbers the files. Two jobs that compile for different types or processors then take the same number, and
    the index of one can point at the machine code of the other.
    """
    name = index._data_name(int(digest(key, index._source_stamp)[:12], 16))
    with suppress(OSError):  # Unsaved, it is merely compiled again.
        index._save_data(name, data)
        index._save_index(index._load_index() | {key: name})


_MENDER = _Mender()


def guard_kernel_cache(cache: Path) -> None:
    """Kernels are kept in the folder `cache` if neither the install nor the user's cache folder can be written."""
    _MENDER.folder = cache / KERNELS
    if not _MENDER.mended:
        _MENDER.mended = True
        if _CACHING in sys.modules:
            _MENDER.mend(sys.modules[_CACHING])
        else:
            sys.meta_path.insert(0, _MENDER)
