"""Puts a set of files in place of an earlier set: all of them, or none."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from epiframe.errors import InputError

# Lists the files of the last run, so that the next removes those and never one of the user's own.
MANIFEST = ".epiframe-files"
CHECKPOINTS = ".epiframe-unfinished"


@contextmanager
def _writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = f"{error.strerror or error}{f' ({Path(error.filename).name})' if error.filename else ''}"
        raise InputError(
            f"results cannot be written here: {reason}. Close any open file, or choose another folder "
            "with --out",
            file=folder,
        ) from None


def check_writable(folder: Path) -> None:
    """Before a long run, not after it. Nothing is left behind."""
    with _writing_in(folder):
        tempfile.TemporaryFile(
            dir=next(place for place in (folder, *folder.absolute().parents) if place.exists())
        ).close()


def replace_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    with _writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".epiframe-", dir=folder, ignore_cleanup_errors=True
        ) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            everything = {MANIFEST: json.dumps(list(files)), **files}
            for name, content in everything.items():
                _parent_made(new / name).write_bytes(
                    content.encode("utf-8") if isinstance(content, str) else content
                )
            stale = [name for name in _listed(folder) if name not in files]
            for name in (*everything, *stale):
                if (folder / name).is_file():
                    shutil.copy2(folder / name, _parent_made(old / name))
            _swap(folder, new, old, list(everything), stale)
        shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)


def _swap(folder: Path, new: Path, old: Path, names: list[str], stale: list[str]) -> None:
    """Only renames, each of them atomic; if one fails or is interrupted, the old files go back."""
    try:
        for name in names:
            (new / name).replace(_parent_made(folder / name))
        for name in stale:
            (folder / name).unlink(missing_ok=True)
    except BaseException:
        for name in (*names, *stale):
            with suppress(OSError):
                if (old / name).exists():
                    (old / name).replace(folder / name)
                elif not (new / name).exists():
                    (folder / name).unlink()
        raise


def _parent_made(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _listed(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, TypeError):
        names = json.loads((folder / MANIFEST).read_bytes())
        return [name for name in names if (folder / name).resolve().is_relative_to(folder.resolve())]
    return []
