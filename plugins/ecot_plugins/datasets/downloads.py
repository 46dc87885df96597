"""Find a file of known checksum: under ECOT_DATA, in the cache, or else by a download into the cache."""

import contextlib
import functools
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ecot_framework as ecot

# The seconds to wait for a connection, and then for each part of the file.
_TIMEOUTS = (5, 30)
# An address that has not answered is left alone for so many seconds, or a study would wait for each of its files.
_PAUSE = 60


@functools.cache
def _unanswered() -> dict[str, float]:
    """When each address last timed out. It is no global, since those enter the digest of a data set."""
    return {}


class _Bar:
    """A progress bar on a terminal, with the methods that pooch calls. It appears with the first bytes."""

    def __init__(self, name: str) -> None:
        from rich.console import Console
        from rich.progress import DownloadColumn, Progress

        console = Console(stderr=True)
        is_seen = console.is_terminal or console.is_jupyter
        columns = *Progress.get_default_columns(), DownloadColumn()
        self._bar = Progress(*columns, console=console, transient=True, disable=not is_seen)
        self._task, self.total = self._bar.add_task(f"Downloading {name}"), 0

    def update(self, n_bytes: int) -> None:
        self._bar.start()
        self._bar.update(self._task, advance=n_bytes, total=self.total or None)

    def reset(self) -> None:
        self._bar.reset(self._task)

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()


@contextlib.contextmanager
def _without_its_log(logger: Any) -> Iterator[None]:
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _in_the_data_folder(name: str, sha256: str, subfolder: str) -> Path | None:
    import pooch

    folder = Path(os.environ.get("ECOT_DATA", "")).expanduser()
    places = [folder / subfolder / name, folder / name] if os.environ.get("ECOT_DATA") else []
    present = [path for path in places if path.is_file()]
    for path in present:
        if pooch.file_hash(str(path)) == sha256:
            return path
    if present:
        raise ecot.InputError(f"{present[0]} has the wrong checksum. Replace it, or move it away to have it fetched.")
    return None


def _cause(error: Exception) -> str:
    """Why a download failed, in a few words."""
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code}"
    if isinstance(error, requests.exceptions.SSLError):
        return "the server's certificate was not accepted"
    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return "the connection timed out"
    if isinstance(error, requests.ConnectionError):
        return "there is no network connection to it"
    if isinstance(error, requests.RequestException):
        return "the address is not valid" if isinstance(error, ValueError) else "the download broke off"
    return "what came has the wrong checksum, and was deleted"


def _downloaded(name: str, sha256: str, address: str, cache: Path) -> Path:
    import pooch
    import requests

    if (cache / name).is_file():
        if pooch.file_hash(str(cache / name)) == sha256:
            return cache / name
        (cache / name).unlink()
    try:
        parts = urlsplit(address)
    except ValueError:
        parts = urlsplit("")
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ecot.InputError("ECOT_DATA_URL must be an http:// or https:// address. For a folder, set ECOT_DATA.")
    cache.mkdir(parents=True, exist_ok=True)
    try:
        if time.monotonic() < _unanswered().get(address, -_PAUSE) + _PAUSE:
            raise requests.Timeout
        with contextlib.closing(_Bar(name)) as bar, _without_its_log(pooch.get_logger()):
            downloader = pooch.HTTPDownloader(progressbar=bar, chunk_size=2**14, timeout=_TIMEOUTS)
            return Path(pooch.retrieve(f"{address.rstrip('/')}/{name}", sha256, name, cache, downloader=downloader))
    except (requests.RequestException, ValueError) as error:
        if isinstance(error, requests.ConnectTimeout):
            _unanswered()[address] = time.monotonic()
        # The address may hold a password, so only its host is shown.
        raise ecot.InputError(
            f"Cannot fetch {name} from {parts.hostname}: {_cause(error)}. Try again, set ECOT_DATA_URL to a mirror, or "
            "put the file in a folder that ECOT_DATA names."
        ) from None


def fetched(name: str, sha256: str, address: str, subfolder: str) -> Path:
    """The path of a file, whose checksum has been checked.

    Args:
        name: The file's name.
        sha256: Its checksum.
        address: Where it is published, without the name. ECOT_DATA_URL takes its place.
        subfolder: A folder under ECOT_DATA in which it may lie.
    """
    import pooch

    cache = Path(os.environ.get("ECOT_CACHE") or pooch.os_cache("ecot")).expanduser()
    try:
        found = _in_the_data_folder(name, sha256, subfolder)
        return found or _downloaded(name, sha256, os.environ.get("ECOT_DATA_URL") or address, cache)
    except OSError as error:
        raise ecot.InputError(
            f"Cannot read or keep {name}: {error}. Free some space, or check the folders ECOT_DATA and ECOT_CACHE."
        ) from None
