"""Inputs that Psi4 cannot read as they were saved: with a byte-order mark, in UTF-16, or with no-break spaces."""

from __future__ import annotations

import argparse
import json
import os
import re
import tempfile
from pathlib import Path

from .process import SetupError

# Psi4's options that take a value, which must not be mistaken for the input.
_WITH_A_VALUE = "-n --nthread -s --scratch -p --prefix -l --psidatadir --memory --mdi --loglevel --return-version"
# Coordinates copied from a web page have these. Within quotes they may be meant.
_QUOTED_OR_NO_BREAK_SPACE = re.compile("""("[^"\\n]*"|'[^'\\n]*')|\N{NO-BREAK SPACE}""")
_FOLDER_VARIABLE = "LPBEVVV_INPUT_FOLDER"


def readable(arguments: list[str]) -> list[str]:
    """Psi4's arguments, with a plain UTF-8 copy in the place of the input if it needs one."""
    parser = argparse.ArgumentParser(prog="psi4", add_help=False)
    parser.add_argument("-i", "--input")
    parser.add_argument("-o", "--output")
    parser.add_argument("--json", "--qcschema", "--schema", action="store_true")
    parser.add_argument(*_WITH_A_VALUE.split())
    options, rest = parser.parse_known_args(arguments)
    files = [word for word in rest if not word.startswith("-")]
    name = files[0] if files else options.input
    if name is None or not Path(name).is_file():
        return arguments
    saved = Path(name).read_bytes()
    if options.json:  # Psi4 writes the result into this file, so a copy will not do.
        if json.detect_encoding(saved) != "utf-8":
            raise SetupError(f"{name} has a byte-order mark or is UTF-16. Save it as plain UTF-8.")
        return arguments
    text = _decoded(name, saved)
    if text.encode() == saved:
        return arguments
    if "get_input_directory" in text:
        os.environ[_FOLDER_VARIABLE] = str(Path(name).absolute().parent)
        text = f"import os, psi4; psi4.extras._input_dir_ = os.environ[{_FOLDER_VARIABLE!r}]\n{text}"
    copy = _nameless_file(text)
    if files:
        place = arguments.index(name)
        arguments = [*arguments[:place], copy, *arguments[place + 1 :]]
    else:
        arguments = [*arguments, "-i", copy]  # The last one counts.
    return arguments if options.output or len(files) > 1 else [*arguments, "-o", _output_for(name)]


def _decoded(name: str, saved: bytes) -> str:
    encoding = json.detect_encoding(saved)  # By the byte-order mark, or else by the zero bytes.
    try:
        text = saved.decode(encoding)
    except UnicodeDecodeError as error:
        line = saved[: error.start].count(b"\n") + 1
        raise SetupError(
            f"{name} is neither UTF-8 nor UTF-16: line {line} has the byte {saved[error.start]:#04x}. Save it as UTF-8."
        ) from None
    return _QUOTED_OR_NO_BREAK_SPACE.sub(lambda match: match[1] or " ", text)


def _nameless_file(text: str) -> str:
    """A file that lives as long as this process, which is about to become Psi4 and cannot clean up after it."""
    with tempfile.TemporaryFile() as file:
        file.write(text.encode())
        file.seek(0)
        descriptor = os.dup(file.fileno())
    os.set_inheritable(descriptor, True)
    return f"/dev/fd/{descriptor}"


def _output_for(name: str) -> str:
    """As Psi4 names it."""
    path = Path(name)
    if name == "input.dat":
        return "output.dat"
    return name + ".out" if path.suffix in (".out", ".log") else str(path.with_suffix(".out"))
