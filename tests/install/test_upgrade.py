import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

PART = "from testbed.kernels.backend.compiler import part\n@part\ndef inner(): return {}\n"
KERNEL = """
from testbed.kernels.inner import inner
from testbed.kernels.backend.compiler import kernel
@kernel
def outer(): return inner()
print(outer(), outer.stats.cache_hits.total())
"""


@pytest.mark.thorough
def test_a_kept_kernel_is_used_until_any_of_its_parts_changes(tmp_path):
    kernels = tmp_path / "testbed" / "kernels"
    shutil.copytree(ROOT / "testbed" / "kernels", kernels, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels.parent / "__init__.py").touch()
    (kernels / "outer.py").write_text(KERNEL)

    def run_with(value):
        (kernels / "inner.py").write_text(PART.format(value))
        line = [sys.executable, "-B", "-c", "import testbed.kernels.outer"]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()

    assert [run_with(1), run_with(1), run_with(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
