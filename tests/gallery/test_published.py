import csv
from pathlib import Path

import numpy as np
import pytest

import funcvi as fv
from funcvi.gallery.published.papers import EXPERIMENTS

BY_NAME = {experiment.name: experiment for experiment in EXPERIMENTS}


def rerun(name, *labels):
    experiment = BY_NAME[name]
    return experiment.run([c for c in experiment.cases if not labels or c.label in labels])[
        0
    ].records()


def test_every_cell_of_the_tables_in_l2():
    with (Path(__file__).parents[1] / "data" / "published-l2-tables.csv").open() as file:
        cells = list(csv.DictReader(file))
    computed = {
        (name, row["method"], row["case"]): row
        for name in {f"{cell['paper']}-table-{cell['table']}" for cell in cells}
        for row in rerun(name)
    }
    reproduced = 0
    for cell in cells:
        label = f"{cell['method']} {cell['parameters'].replace('L=2', '')}".strip()
        row = computed[f"{cell['paper']}-table-{cell['table']}", label, cell["start"]]
        assert row["published"] == float(cell["published"])
        assert row["computed"] / float(cell["with_metric_projection"]) == pytest.approx(1, abs=1e-3)
        if cell["reproduced_by"] != "neither":
            value = row["computed" if cell["reproduced_by"] == "metric" else "with squared norm"]
            assert value / row["published"] == pytest.approx(1, abs=0.01)
            reproduced += 1
    assert (len(cells), len(computed), reproduced) == (122, 122, 117)


def test_the_non_lipschitz_table_is_within_a_factor_two():
    for row in rerun("tan-li-table-2", "n=10000"):
        assert 0.5 < row["computed"] / row["published"] < 2


def test_the_box_in_l2_is_solved_to_fifty_digits():
    assert max(row["computed"] for row in rerun("tan-qin-yao-table-5", "n=1000")[:6]) < 1e-50


def test_kojima_shindo_counts_and_solutions():
    for row in rerun("tan-qin-yao-table-2", "1e-04"):
        assert row["computed"] == pytest.approx(row["published"], rel=0.02)
    problem, root = fv.gallery.kojima_shindo(), 6**0.5 / 2
    assert problem.residual([root, 0, 0, 4 - root]) < 1e-14
    assert problem.residual([1, 0, 3, 0]) < 1e-14
    assert fv.solve(problem, [1.3, 0, 0, 2.7]).x == pytest.approx([root, 0, 0, 4 - root], abs=1e-7)


def test_noinakorn_counts_and_solutions():
    counts = {(row["method"], row["computed"]) for row in rerun("noinakorn-table-7-8")}
    assert {count for count in counts if count[0] in ("extragradient", "noinakorn-1")} == {
        ("extragradient", 39),
        ("noinakorn-1", 18),
    }
    problem = fv.gallery.triple_products()
    assert problem.residual(1) == problem.residual(5) == 0


@pytest.mark.parametrize(
    ("name", "case"), [("tan-qin-yao-table-3", "n=30"), ("tan-petrusel-qin-yao-table-2", "n=100")]
)
def test_random_matrix_tables_show_the_published_trend(name, case):
    rows = rerun(name, case)
    published, computed = (np.log([row[key] for row in rows]) for key in ("published", "computed"))
    assert published.argmax() == computed.argmax()
    assert np.corrcoef(published, computed)[0, 1] > 0.95


def test_the_methods_that_noinakorn_states_need_about_the_published_iterations():
    for row in rerun("noinakorn-table-1-2"):
        if row["method"] in ("extragradient", "noinakorn-1"):
            assert 0.5 < row["computed"] / row["published"] < 2


@pytest.mark.parametrize("name", fv.gallery.__all__)
def test_auto_solves_the_gallery(name):
    problem = getattr(fv.gallery, name)()
    result = fv.solve(problem)
    assert problem.residual(result.x) < 1e-7
    if problem.solution is not None:
        size = problem.space.error(0 * result.x, problem.solution)
        assert problem.space.error(result.x, problem.solution) <= 0.2 * size + 1e-7
