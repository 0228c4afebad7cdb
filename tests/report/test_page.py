"""The HTML report."""

import json
import re
import shutil

import pytest
from support import TINY, cbsde, words


def test_the_report_is_one_page_with_user_text_escaped(digital_run, tmp_path):
    run = shutil.copytree(digital_run, tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    manifest["config"]["description"] = "<script>alert(1)</script>"
    (run / "run.json").write_text(json.dumps(manifest))
    assert cbsde("report", run).status == 0
    page = (run / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "(x &gt; strike)" in page
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == ["data:image/png;base64"] * 4
    assert re.search(r"by the grid</th><td>75.29\d* ± .*, with delta 1.9509", page)


@pytest.mark.slow
def test_a_report_in_two_dimensions(tmp_path):
    assert cbsde("train", "ladder_2d", "time.dates=2", *words(TINY), "--out", tmp_path).status == 0
    assert cbsde("report", tmp_path).status == 0
    assert (tmp_path / "report.html").read_text().count("<img") == 6
