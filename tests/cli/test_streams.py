import io
import sys

import numpy as np

from jaxrom.cli import main


def test_output_in_a_code_page_with_no_greek(tmp_path, monkeypatch):
    np.save(tmp_path / "u.npy", np.random.default_rng(0).random((6, 9)))
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["pod", str(tmp_path / "u.npy"), "--out", str(tmp_path / "流")]) == 0
    stream.flush()
    printed = stream.buffer.getvalue().decode("cp1252")
    assert "sigma / sigma1" in printed and r"\u6d41" in printed
    assert (tmp_path / "流" / "basis.npz").is_file()
