import json

import pytest

from jaxrom.cli import main


def run(tmp_path, *words):
    code = main(["run", *words, "--out", str(tmp_path)])
    return code, json.loads((tmp_path / "results.json").read_text())


def test_explicit_sod_rows_match_the_paper(tmp_path, capsys):
    code, results = run(tmp_path, "sod", "--scheme", "SSP-RK3")
    assert code == 0
    assert [row["error"] for row in results["rows"]] == pytest.approx([1.5752, 1.0637], rel=0.01)
    printed = capsys.readouterr().out
    assert "1.5752" in printed and str(tmp_path) in printed
    assert {path.stem for path in tmp_path.glob("*.png")} == {"density", "error", "spectrum"}


def test_sod_lspg_row_matches_its_converged_value(tmp_path):
    _, results = run(tmp_path, "sod", "--method", "lspg", "--dt", "1e-3")
    assert results["rows"][0]["error"] == pytest.approx(1.7160, rel=1e-3)


def test_blow_up_is_reported_and_the_files_are_still_written(tmp_path, capsys):
    code, results = run(tmp_path, "sod", "--tau", "0.01", "--rank", "61")
    (row,) = results["rows"]
    assert (code, results["rank"], row["status"], row["error"]) == (1, 61, "BLOW_UP", None)
    assert "smaller" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "lspg", "--scheme", "rk4"], "would be Galerkin"),
        (["--method", "galerkin", "--tau", "1"], "has none"),
        (["--rank", "2"], "at least 3"),
    ],
)
def test_mistake_gives_one_line(flags, message, capsys):
    assert main(["run", "sod", *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
