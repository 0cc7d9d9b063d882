"""A benchmark's statistics against closed forms and plain counting, and its figures."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from support import assert_same_runs, assert_share

import infimum as im
from infimum.benchmarks import statistics

TARGETS = np.array([0.1, 0.03, 0.01, 1e-4])
BLIND = im.PureRandomSearch()


def line(x, slope, offset):
    """A uniform point comes within a gap g with chance g / slope."""
    return offset + slope * x[0]


def lines(offsets):
    box = im.Box([0], [1])
    return {slope: (im.Problem(line, box, (float(slope), im.PerRun(offsets))), im.PerRun(offsets)) for slope in (1, 2)}


def benchmark(problems, methods, **options):
    return im.benchmark(problems, methods, **{"key": 0, "max_evals": 100, "progress": False} | options)


@pytest.fixture(scope="module")
def done():
    return benchmark(lines(np.linspace(-3, 3, 2000)), {"a": BLIND, "b": BLIND}, targets=TARGETS[::-1])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_ecdf_and_ert_follow_the_geometric_law(done):
    evals = np.array([1, 10, 100])
    found = done.ecdf("a", evals)
    expected = np.mean([1 - (1 - gap / slope) ** evals for gap in TARGETS for slope in (1, 2)], axis=0)
    assert np.all(np.abs(found.value - expected) < 4 * found.stderr)
    assert abs(done.ert(2, "b", 0.01).value - 200) < 4 * done.ert(2, "b", 0.01).stderr < 40
    assert done.ecdf("a", 0).value == 0 < done.ecdf("a", 0).upper < 1e-3


def test_errors_come_from_the_runs_of_the_long_table(done):
    table = done.to_pandas().query("method == 'a'")
    assert len(table) == 2 * 2000 * 4 and (table.hit == (table.gap <= table.target)).all()
    shares = (table.hit & (table.evals <= 30)).groupby([table.problem, table.run]).mean().groupby("problem")
    found = done.ecdf("a", 30)
    assert (found.value, found.stderr) == pytest.approx((shares.mean().mean(), np.hypot(*shares.sem()) / 2))
    assert done.select([2]).ecdf("a", 30).value == pytest.approx(shares.mean()[2])


def test_compare_counts_pairs(done):
    def order(method):
        last = done.select([1]).to_pandas().query(f"method == '{method}' and target == 1e-4")
        return np.where(last.hit, last.evals, 1000 + last.gap)

    expected = stats.mannwhitneyu(order("b"), order("a")).statistic / 2000**2
    assert done.select([1]).compare("a", "b").value == pytest.approx(expected, abs=1e-6)
    assert done.compare("a", "b").value + done.compare("b", "a").value == pytest.approx(1)
    assert not np.array_equal(done[1, "a"].x, done[1, "b"].x) and done.compare("a", "a").value == 0.5


@pytest.mark.parametrize("runs, problems, instance_effect", [(15, 1, 0), (15, 4, 0), (30, 1, 1)])
def test_equals_are_told_apart_one_time_in_twenty(runs, problems, instance_effect):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(1500):
        costs = rng.normal(size=(problems, 2, runs)) + instance_effect * rng.normal(size=(problems, 1, runs))
        parts = [statistics.chance_of_less(*pair) for pair in np.round(4 * costs)]
        found = statistics.pooled(parts, np.ones(problems), is_skewed=False)
        verdicts.append(not found.lower <= 0.5 <= found.upper)
    assert_share(verdicts, 0.05)


@pytest.mark.parametrize("chance", [0.01, 0.1, 0.5])
def test_the_band_holds_when_a_run_reaches_all_targets_or_few(chance):
    rng, misses = np.random.default_rng(0), []
    for _ in range(600):
        counts = np.where(rng.random(15) < chance, 51, rng.integers(9, 12, 15))
        found = statistics.pooled([statistics.share_reached(np.arange(51) < counts[:, None], 1)], [1], is_skewed=True)
        misses.append(not found.lower <= chance + (1 - chance) * 10 / 51 <= found.upper)
    assert np.mean(misses) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 600)


def test_a_study_depends_on_its_names_and_not_on_its_company(done):
    """These few runs are computed side by side, and those of the fixture one study at a time."""
    suite = lines(np.linspace(-3, 3, 2000)[:20])
    few = benchmark({2: suite[2], 1: suite[1]}, {"c": BLIND, "b": BLIND}, targets=TARGETS)
    assert_same_runs(few[2, "b"], next(done[2, "b"].chunks(20)))


def test_targets_that_rounding_hides_are_named_and_never_reached():
    with pytest.warns(UserWarning, match=r"float32 hides .* up to 0.01, .* x64"):
        found = benchmark(lines(np.array([0.0, 0.0, 3e4])), {"a": BLIND}, targets=TARGETS[:3], max_evals=5000)
    assert found.hidden[1].sum(axis=1).tolist() == [0, 0, 1] and found[1, "a"].success.all()
    assert found.ecdf("a", 1e6).value == pytest.approx(8 / 9) and "rounding hides" in repr(found)
    with pytest.warns(UserWarning, match="1 of 3 runs"):
        found.ert(1, "a", 0.01)
    assert im.plot.ecdf(found).lines[-1].get_ydata()[0] == pytest.approx(8 / 9)


def test_without_a_minimum_the_least_value_found_stands_in():
    problem = lines(np.linspace(-3, 3, 20))[1][0]
    found = benchmark({"p": problem}, {"a": BLIND, "b": BLIND}, targets=TARGETS)
    least = np.minimum(found["p", "a"].fun, found["p", "b"].fun)
    assert np.all((least >= found.minima["p"]) & (least <= found.minima["p"] + 1e-4)) and "found" in repr(found)
    with pytest.warns(UserWarning, match="below the minimum"):
        benchmark({"p": (problem, np.full(20, 0.5))}, {"a": BLIND}, targets=TARGETS)


@pytest.mark.thorough
def test_a_block_method_on_a_host_function_of_a_pytree():
    calls = []

    def objective(x):
        calls.append(np.log10(x["rate"]) ** 2 + abs(x["count"] - 3))
        return calls[-1]

    box = im.Box({"rate": 0.01, "count": 0}, {"rate": 100, "count": 9}, log={"rate": True, "count": False})
    suite = {"host": (im.Problem(im.on_host(objective), box), 0)}
    found = benchmark(suite, {"DE": im.DifferentialEvolution()}, runs=2, targets=[0.1], max_evals=lambda dim: 500 * dim)
    times = found.hitting_times("host", "DE", 0.1)
    assert times.hit.all() and times.evals[0] == 1 + np.argmax(np.array(calls) <= 0.1)
    assert found["host", "DE"].settings["max_evals"] == 1000 and found["host", "DE"].nfev.sum() == len(calls)


def test_the_figure_shows_each_curve_in_its_band(done):
    ax = im.plot.ecdf(done)
    evals, shares = ax.lines[1].get_data()
    assert [line.get_label() for line in ax.lines] == ["a", "b"] and evals[-1] == 100
    np.testing.assert_allclose(shares, done.ecdf("b", evals).value)
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(done.ecdf("b", 100).upper)


def test_an_unsolved_cell_is_marked_at_its_bound(done):
    def build(slope):
        return im.Problem(line, im.Box([0], [1]), (float(slope), 0.0)), BLIND

    table = im.sweep(build, {"slope": [1, 2, 1e9]}, key=0, runs=20, max_evals=100, target=0.1, progress=False)
    for given, height in ((table, table.ert_lower[2]), (table[["slope", "ert"]], 2 * table.ert[1])):
        ax = im.plot.scaling(given, "slope", "ert")
        marks = [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == "^"]
        assert marks == [[[1e9, height]], []] and height < ax.get_ylim()[1]
    rows = done.ert_table(0.01)
    assert rows.ert.tolist() == [done.ert(p, m, 0.01).value for p in (1, 2) for m in "ab"]
    assert len(im.plot.scaling(rows, "problem", "ert", by="method").containers) == 2


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"problems": [im.problems.sphere(2)]}, "mapping"),
        ({"problems": {}}, "at least one"),
        ({"problems": {"p": jnp.sum}}, "must be a Problem"),
        ({"problems": {"p": im.problems.noisy_sphere(2)}}, "noisy"),
        ({"problems": {"p": (im.problems.sphere(2), np.nan)}}, "finite"),
        ({"problems": lines(np.zeros(3)), "runs": 4}, "3 rows"),
        ({"methods": {1: BLIND, "1": BLIND}}, "differ as text"),
        ({"methods": {"m": "BFGS"}}, "method"),
        ({"runs": 1}, "at least 2"),
        ({"targets": [-1.0]}, "gaps"),
        ({"max_evals": lambda dim: dim - 2}, "max_evals"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        benchmark(**{"problems": {"p": im.problems.sphere(2)}, "methods": {"m": BLIND}} | changes)


def test_wrong_questions(done, tmp_path):
    with pytest.raises(KeyError, match="no method 'c'; it has 'a', 'b'"):
        done.ecdf("c", 10)
    with pytest.raises(ValueError, match=r"nearest is 0\.03"):
        done.ert(1, "a", 0.04)
    with pytest.raises(ValueError, match="bbob"):
        done.to_coco(tmp_path)


def test_a_method_may_be_a_function_of_the_dimension():
    dims = []
    suite = {(dim, copy): im.problems.sphere(dim) for dim in (1, 2) for copy in "ab"}
    made = benchmark(suite, {"blind": lambda dim: (dims.append(dim), BLIND)[1]})
    assert sorted(dims) == [1, 2] and made.select((2, "a")).problems == [(2, "a")]
    assert_same_runs(made[(2, "b"), "blind"], benchmark(suite, {"blind": BLIND})[(2, "b"), "blind"])


def test_convergence_is_drawn_from_each_runs_own_minimum(done):
    ax = im.plot.convergence(done[1, "a"], minimum=done.minima[1])
    assert abs(ax.lines[0].get_ydata()[0] - 0.5) < 4 * 0.5 / 2000**0.5
