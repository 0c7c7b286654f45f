"""Write a small file whole or not at all."""

import os
from pathlib import Path

import tomlkit

from app.recording.named_settings import given_values
from app.settings import Settings, load_settings
from drivers.recording import is_recording
from drivers.source import InputError
from drivers.text_files import as_text


def write_whole(path: Path, data: bytes) -> None:
    """A crash or a full disk leaves the old file as it was. A recording is never replaced."""
    partial = path.with_name(f".dfmi-{os.urandom(6).hex()}.partial")
    try:
        if path.exists() and (not path.is_file() or is_recording(path)):
            raise InputError(f"{path} is a recording or no ordinary file. Choose another name.")
        with partial.open("xb") as file:
            try:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
                file.close()
                partial.replace(path.resolve())
            finally:
                file.close()
                partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from error


def save_settings(settings: Settings, path: Path) -> None:
    """Write what was set. A settings file that is there keeps its comments and its order."""
    values = {name: value for name, value in given_values(settings).items() if value is not None}
    document = _existing_document(path)
    document.setdefault("format_version", 1)
    for section, table in document.items():
        for key in list(table) if isinstance(table, dict) else ():
            if f"{section}.{key}" not in values:
                del table[key]
    for name, value in values.items():
        section, _, key = name.partition(".")
        table = document.setdefault(section, tomlkit.table())
        if table.get(key) != value:
            table[key] = value
    write_whole(path, tomlkit.dumps(document).encode())


def _existing_document(path: Path) -> tomlkit.TOMLDocument:
    try:
        load_settings(path)
        with path.open("rb") as file, as_text(file) as text:
            return tomlkit.parse(text.read())
    except (OSError, ValueError):
        return tomlkit.document()
