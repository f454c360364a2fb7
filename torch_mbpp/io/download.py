"""Fetching the original ACTIVE file into the user's cache."""

import hashlib
import http.client
import os
import tempfile
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import platformdirs
from tqdm import tqdm

from torch_mbpp.errors import InputError

_CHUNK = 1 << 20
_LARGEST = 1 << 30


@dataclass(frozen=True)
class Dataset:
    """A public file. ``blob_id`` is its git blob id, which pins its content."""

    file_name: str
    url: str
    blob_id: str
    terms: str


DATASETS = {
    "active": Dataset(
        file_name="active-dataset.json.bz2",
        url="https://raw.githubusercontent.com/andrei-rizoiu/hip-popularity/"
        "5bb16ccf1afa92166082e1d21583b29fe74c22bb/data/active-dataset.json.bz2",
        blob_id="0e3aadc43f67b612d83cf2c7356d48fbf2603317",
        terms="ACTIVE is by Rizoiu, Xie, Sanner, Cebrian, Yu and Van Hentenryck (WWW 2017). Its licence is "
        "CC BY-NC 4.0: credit them, and do not use it commercially.",
    )
}


def cached_path(name: str) -> Path:
    """Where a data set is kept: under ``$MBPP_CACHE``, or the platform's cache folder."""
    if name not in DATASETS:
        raise InputError(f"Unknown data set {name!r}. Choose from {list(DATASETS)}.")
    return Path(os.environ.get("MBPP_CACHE") or platformdirs.user_cache_dir("torch_mbpp")) / DATASETS[name].file_name


def download(name: str = "active", url: str | None = None) -> Path:
    """Fetch a data set unless a verified copy is in the cache. The file appears whole or not at all.

    Args:
        name: A key of ``DATASETS``.
        url: A mirror to use instead. It must serve the same bytes.
    """
    path, dataset = cached_path(name), DATASETS[name]
    if path.is_file() and git_blob_id(path) == dataset.blob_id:
        return path
    url = url or dataset.url
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".download-") as folder:
        partial = Path(folder) / path.name
        try:
            with partial.open("wb") as target:
                _fetch(url, target)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise InputError(f"Could not download {url}: {error}. Try again, or give a mirror with --url.") from None
        if (found := git_blob_id(partial)) != dataset.blob_id:
            raise InputError(
                f"{url} did not give the expected file (git blob id {found}, not {dataset.blob_id}), "
                "so it was discarded. Try again, or give a mirror with --url."
            )
        partial.replace(path)
    return path


def git_blob_id(path: Path) -> str:
    with path.open("rb") as stream:
        header = b"blob %d\0" % path.stat().st_size
        return hashlib.file_digest(stream, lambda: hashlib.sha1(header)).hexdigest()


def _fetch(url: str, target: BinaryIO) -> None:
    with urllib.request.urlopen(url, timeout=60) as response:
        promised = int(response.headers.get("Content-Length", 0)) or None
        with tqdm(total=promised, unit="B", unit_scale=True, disable=None, leave=False) as progress:
            while chunk := response.read(_CHUNK):
                progress.update(target.write(chunk))
                if target.tell() > _LARGEST:
                    raise OSError("it is far larger than the expected file")
    if promised and target.tell() < promised:
        raise OSError(f"the connection closed after {target.tell()} of {promised} bytes")
