"""The ``infimum`` command."""

import csv

import pytest

from infimum.cli import main
from infimum.experiments import EXPERIMENTS
from infimum.experiments.report import Row
from infimum.inference.run_lengths import measured


def test_it_lists_every_experiment(capsys):
    assert main(["--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(EXPERIMENTS)


def test_it_writes_tables_and_figures_that_follow_the_seed(tmp_path):
    def rows(seed):
        assert main(["coverage", "zz-table2.1", "--runs", "200", "--seed", seed, "--out", str(tmp_path)]) == 0
        with open(tmp_path / "coverage.csv", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    first = rows("1")
    assert all(abs(float(row["measured"]) - float(row["exact"])) < 4 * (0.09 * 0.91 / 200) ** 0.5 for row in first)
    assert [row["verdict"] for row in first] == ["agrees", "agrees", "DIFFERS", "DIFFERS"]
    assert first != rows("2") and (tmp_path / "coverage.png").stat().st_size > 5000
    assert (tmp_path / "zz-table2.1.csv").read_text(encoding="utf-8").count("DIFFERS") == 3


def test_a_published_figure_is_judged_by_its_own_error():
    assert Row("", 1, 10, 1, 12).verdict == "agrees" and Row("", 1, 10, 0.5, 12).verdict == "DIFFERS"
    assert Row("", 1, 10, measured=measured(12, 0.1), is_bound=True).verdict == "BOUND FAILS"


@pytest.mark.parametrize("arguments", [["table9"], ["--runs", "1"], ["--seed", "-1"]])
def test_bad_arguments_are_named(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]
