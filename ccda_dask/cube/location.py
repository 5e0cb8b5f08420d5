"""Where a store lives: a local folder or an fsspec URL."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import fsspec
import zarr.storage
from dask.base import tokenize
from zarr.abc.store import Store as ZarrStore

from ccda_dask.core.errors import CcdaError, InputError
from ccda_dask.core.files import staged
from ccda_dask.cube.retrying import retried

_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}


def _secrets(options: Any) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and value and "url" not in name and "region" not in name:
            yield value


class Location:
    """A store's address and options. Only the address is ever shown or recorded."""

    def __init__(
        self, address: str | os.PathLike[str], options: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(address, str | os.PathLike) or not os.fspath(address):
            raise InputError(f"A store must be a path or a URL, but is {address!r}.")
        text = os.fspath(address).removeprefix("file://")
        self.is_local = "://" not in text
        if not self.is_local and (urlsplit(text).password or urlsplit(text).query):
            raise InputError(
                "A store's URL must not hold a password or a query, since it is printed and "
                "logged. Give credentials in the environment, or in storage_options."
            )
        self.label = text
        self.url = str(Path(text).expanduser().absolute()) if self.is_local else text.rstrip("/")
        self._options = dict(options or {})
        # Other options may lead to another server, or carry newer credentials.
        self.identity = self.url, tokenize(self._options) if self._options else ""

    def __repr__(self) -> str:
        return self.label

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_filesystem"}

    @cached_property
    def _filesystem(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        scheme = self.url.partition("://")[0]
        try:
            return fsspec.url_to_fs(self.url, use_listings_cache=False, **self._options)
        except ImportError as error:
            remedy = f"the extra [{_EXTRAS[scheme]}]" if scheme in _EXTRAS else "its fsspec driver"
            raise InputError(f"To use {self}, install {remedy}. {error}") from error
        except ValueError as error:
            raise InputError(f"{self} is not a URL that fsspec knows: {error}") from error

    def _at(self, key: str) -> tuple[Any, str]:
        filesystem, root = self._filesystem
        return filesystem, f"{root}/{key}"

    @contextmanager
    def reaching(self, kind: type[CcdaError] = InputError) -> Iterator[None]:
        """Report a failure of the storage as an error that holds no credential."""
        try:
            yield
        except CcdaError:
            raise
        except Exception as error:
            if self.is_local and not isinstance(error, OSError):
                raise
            cause = f"{type(error).__name__}: {error}"
            for secret in _secrets(self._options):
                cause = cause.replace(secret, "***")
            remedy = "permissions and free space" if self.is_local else "credentials"
            # A remote driver's own exception may quote a credential, so it is not chained.
            raise kind(f"Cannot use {self} ({cause}). Check the address, and the {remedy}.") from (
                error if self.is_local else None
            )

    def patiently(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Make a request of the storage, and repeat it if it is throttled or its file is open."""
        return retried(self.is_local, request, *arguments, **options)

    def zarr_store(self) -> ZarrStore:
        """Return the location as Zarr sees it."""
        if self.is_local:
            return zarr.storage.LocalStore(self.url)
        return zarr.storage.FsspecStore.from_url(self.url, storage_options=self._options)

    def read(self, key: str) -> bytes | None:
        """Return a file's contents, or None if it does not exist."""
        filesystem, path = self._at(key)
        try:
            return self.patiently(filesystem.cat_file, path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def entries(self) -> list[str]:
        """Name what the location holds. A plain file holds itself."""
        filesystem, root = self._filesystem
        try:
            paths = self.patiently(filesystem.ls, root, detail=False)
        except FileNotFoundError:
            return []
        return [name for path in paths if (name := path.rpartition("/")[2])]

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write files, each of which appears whole or not at all."""
        if self.is_local:
            for key, content in files.items():
                with staged(target := Path(self.url, key), content) as temporary:
                    self.patiently(temporary.replace, target)
        elif files:
            # Each is retried alone, since writing them all again could be throttled for ever.
            put = partial(self.patiently, self._filesystem[0].pipe_file)
            self.each(lambda key: put(self._at(key)[1], files[key]), files)

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Map a function that reads or writes, side by side where each request has to wait."""
        if self.is_local:
            return list(map(function, items))
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(function, items))

    def create(self, key: str, content: bytes) -> None:
        """Write a file, or raise FileExistsError if it exists."""
        if self.is_local:
            with staged(target := Path(self.url, key), content) as temporary:
                try:
                    return target.hardlink_to(temporary)
                except FileExistsError:
                    raise
                except OSError:
                    pass  # No hard links here, so the file will be empty for a moment.
        filesystem, path = self._at(key)
        self.patiently(filesystem.pipe_file, path, content, mode="create")

    def remove(self, key: str) -> None:
        """Delete a file, if it exists."""
        filesystem, path = self._at(key)
        with suppress(FileNotFoundError):
            self.patiently(filesystem.rm_file, path)
