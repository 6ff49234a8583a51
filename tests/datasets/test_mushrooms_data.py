import hashlib
import shutil
import subprocess
import sys
from importlib import resources

import pytest
import torch

from torch_slip import datasets
from torch_slip.datasets import load_mushrooms, read_libsvm

# The sorted columns, then the labels, of LIBSVM's mushrooms file, one byte for each number.
LIBSVM_SHA256 = "36b47d0044690d86d5dad4c082711ec69a3de223855bda0e1f0787a230d5d42d"


def test_shapes_types_and_class_sizes():
    features, labels = load_mushrooms()
    assert (features.shape, features.dtype) == ((8124, 112), torch.float32)
    assert labels.dtype == torch.int64
    assert labels.bincount().tolist() == [3916, 4208]
    assert features.unique().tolist() == [0, 1]
    assert features.sum(dim=1).unique().tolist() == [21]


def test_equals_libsvm_mushrooms_up_to_column_order():
    features, labels = load_mushrooms()
    columns = sorted(bytes(column) for column in features.T.long().tolist())
    assert hashlib.sha256(b"".join(columns) + bytes(labels.tolist())).hexdigest() == LIBSVM_SHA256


def test_dtype():
    assert load_mushrooms(dtype=torch.float64)[0].dtype == torch.float64


def test_credit_ships_beside_the_data():
    credit = resources.files(datasets).joinpath("CREDITS.md").read_text(encoding="utf-8")
    assert "CC BY 4.0" in credit


def test_without_its_library_the_reader_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsvm.commonutil", None)
    with pytest.raises(ImportError, match=r'pip install libsvm-official.*"\.\[libsvm\]"'):
        read_libsvm(__file__)


def test_loads_from_a_zip_with_torch_alone(tmp_path):
    """The copy has no parent package, so an import from the rest of torch_slip would fail too."""
    shutil.copytree(datasets.__path__[0], tmp_path / "source" / "standalone")
    archive = shutil.make_archive(str(tmp_path / "packed"), "zip", tmp_path / "source")
    program = (
        "import sys\n"
        "sys.modules.update(numpy=None, scipy=None, libsvm=None, torch_slip=None)\n"
        "sys.path.insert(0, sys.argv[1])\n"
        "from standalone import load_mushrooms\n"
        "print(*load_mushrooms()[0].shape)\n"
    )
    run = subprocess.run(
        [sys.executable, "-c", program, archive], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout.split() == ["8124", "112"], run.stderr
