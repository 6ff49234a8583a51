"""The UCI Adult census data: fetching, reading and encoding it.

Becker and Kohavi (1996), https://doi.org/10.24432/C5XW20, CC BY 4.0.
"""

import csv
import http.client
import io
import math
import sys
import urllib.request
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import torch
from _classify import Data
from _common import InputError, atomic_write
from torch import Tensor

URL = "https://archive.ics.uci.edu/static/public/2/adult.zip"
CACHE = Path(__file__).resolve().parents[1] / "data" / "adult.zip"

_FILES = ("adult.data", "adult.test")
_FIELDS = 15
_NUMERIC = (0, 2, 4, 10, 11, 12)
_SEX, _INCOME = 9, 14
_REMEDY = f"Pass --data a folder or zip file with adult.data and adult.test, such as {URL}"


class Adult(NamedTuple):
    """Label 1 is an income above 50K. The masks mark the samples of men."""

    train: Data
    held_out: Data
    train_male: Tensor
    held_out_male: Tensor


def load_adult(source: Path | None, device: torch.device) -> Adult:
    """UCI's own split, from a folder or zip file, or else downloaded once.

    Numbers are standardised and the other attributes one-hot encoded, by the training samples
    alone. A missing value, ``?``, is a level of its own.
    """
    source = source or _download()
    train, test = (_parse(_read(source, name), f"{source / name}") for name in _FILES)
    columns = list(zip(*train, *test))
    encoded = [_encode(columns[i], i in _NUMERIC, len(train)) for i in range(_INCOME)]
    labels = torch.tensor([income == ">50K" for income in columns[_INCOME]]).long()
    male = torch.tensor([sex == "Male" for sex in columns[_SEX]], device=device)
    data = Data(torch.cat(encoded, dim=1), labels).to(device)
    first, rest = slice(len(train)), slice(len(train), None)
    return Adult(data.subset(first), data.subset(rest), male[first], male[rest])


def _download() -> Path:
    if not CACHE.exists():
        print(f"downloading {URL} to {CACHE}", file=sys.stderr)
        try:
            with urllib.request.urlopen(URL, timeout=60) as response:
                content = response.read()
            zipfile.ZipFile(io.BytesIO(content)).close()  # never keep an error page
            CACHE.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(CACHE) as file:
                file.write(content)
        except (OSError, http.client.HTTPException, zipfile.BadZipFile) as error:
            raise InputError(f"cannot download the Adult data ({error}). {_REMEDY}") from error
    return CACHE


def _read(source: Path, name: str) -> str:
    try:
        if source.is_dir():
            content = (source / name).read_bytes()
        else:
            with zipfile.ZipFile(source) as archive:
                members = [member for member in archive.namelist() if Path(member).name == name]
                if not members:
                    raise InputError(f"{source} holds no {name}. {_REMEDY}")
                content = archive.read(members[0])
    except (OSError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {name} from {source} ({error}). {_REMEDY}") from error
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    return content.decode("utf-16" if wide else "utf-8-sig", "replace")


def _parse(text: str, where: str) -> list[list[str]]:
    rows = []
    for number, fields in enumerate(csv.reader(text.splitlines(), skipinitialspace=True), start=1):
        row = [field.strip() for field in fields]
        if not any(row) or row[0].startswith("|"):  # adult.test opens with a comment
            continue
        row[-1] = row[-1].removesuffix(".")  # and ends each row with a full stop
        if fault := _fault(row):
            raise InputError(f"{where}, line {number}: {fault}. Use the file as UCI gives it.")
        rows.append(row)
    if len({row[_SEX] for row in rows}) < 2:
        raise InputError(f"{where} needs rows of both sexes. Use the file as UCI gives it.")
    return rows


def _fault(row: list[str]) -> str | None:
    if len(row) != _FIELDS:
        return f"found {len(row)} comma-separated fields, not {_FIELDS}"
    for index in _NUMERIC:
        try:
            finite = math.isfinite(float(row[index]))
        except ValueError:
            finite = False
        if not finite:
            return f"field {index + 1} must be a number; found {row[index]!r}"
    for index, levels in [(_SEX, ("Female", "Male")), (_INCOME, ("<=50K", ">50K"))]:
        if row[index] not in levels:
            return f"field {index + 1} must be {' or '.join(levels)}; found {row[index]!r}"
    return None


def _encode(column: tuple[str, ...], numeric: bool, training_rows: int) -> Tensor:
    if numeric:
        values = torch.tensor([float(value) for value in column])
        spread, mean = torch.std_mean(values[:training_rows])
        return ((values - mean) / (spread if spread > 0 else 1)).unsqueeze(1)
    levels = {level: code for code, level in enumerate(sorted(set(column[:training_rows])))}
    codes = torch.tensor([levels.get(value, -1) for value in column])
    return (codes.unsqueeze(1) == torch.arange(len(levels))).float()
