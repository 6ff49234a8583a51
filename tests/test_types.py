"""A user's annotated program passes ``mypy``, and a misspelt option does not."""

from pathlib import Path

import pytest

PROGRAM = """
import torch
from torch_slip import AnyConstraint, Info, MinimizeResult, SLIPAdam, __version__, minimize
from torch_slip.constraints import Box, L2Ball

x = torch.zeros(3, requires_grad=True)
mixed = [L2Ball(x, 1), lambda: x.sum() - 1, Box(x, -1, 1)]
annotated: list[AnyConstraint] = [L2Ball(x, 1), lambda: x.sum() - 1]
info: Info = SLIPAdam([x], mixed).info
result: MinimizeResult = minimize(lambda: x.sum(), [x], annotated)
version: str = __version__
SLIPAdam([x], [L2Ball(x, 1), lambda: x.sum() - 1], on_infeasible="rise")
"""


def test_only_the_misspelt_option_is_an_error(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[1])
    # Reading torch's own types would take a minute, and none of them is in question.
    config = tmp_path / "mypy.ini"
    config.write_text(
        "[mypy]\nfollow_imports = silent\nignore_missing_imports = True\n"
        "[mypy-torch.*,numpy.*,scipy.*,libsvm.*]\nfollow_imports = skip\n"
        "follow_imports_for_stubs = True\n"
    )
    options = ["--config-file", str(config), "--cache-dir", str(tmp_path)]
    report, _, _ = api.run([*options, "-c", PROGRAM])
    (error,) = [line for line in report.splitlines() if ": error:" in line]
    assert '"on_infeasible"' in error
