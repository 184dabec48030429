"""Batches of fits and of problems, on this machine's threads."""

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit
from support import linux_only, run_python, single

import piazzi as pz

X = np.linspace(0, 4, 30)


def decay(x, amplitude, rate):
    return amplitude * np.exp(-rate * x)


def untraceable(x, amplitude, rate):
    return decay(x, float.fromhex(amplitude.hex()), rate)


def curves(*shape):
    random = np.random.default_rng(0)
    truth = random.uniform(1, 2, (2, *shape, 1))
    return decay(X, *truth) + random.normal(0, 0.02, (*shape, 30))


@pytest.mark.parametrize("model", [decay, untraceable])
def test_an_image_of_curves_matches_curve_fit(model):
    ys = curves(4, 5)
    fits = pz.fit_batch(model, X, ys, [1, 1])
    assert fits.method == ("traced" if model is decay else "callback")
    assert fits.success.all()
    assert fits["rate"].shape == fits.num_iterations.shape == (4, 5)
    for pixel in np.ndindex(4, 5):
        parameters, covariance = curve_fit(decay, X, ys[pixel], [1, 1], ftol=1e-14)
        assert_allclose(fits.parameters[pixel], parameters, rtol=1e-6)
        assert_allclose(fits.covariance[pixel], covariance, rtol=1e-4)
    assert "CONVERGED" in repr(fits)


@pytest.mark.parametrize("model", [decay, untraceable])
def test_each_fit_may_have_its_own_inputs_and_gaps(model, random):
    ys, x = curves(3, 4), X + random.uniform(0, 0.05, (3, 4, 30))
    ys[random.random(ys.shape) < 0.2] = np.nan
    start, sigma = random.uniform(1, 1.2, (4, 2)), random.uniform(1, 2, (3, 1, 30))
    upper, options = random.uniform(1.3, 2, (3, 4, 2)), {"nan_policy": "omit"}
    options["loss"] = pz.HuberLoss(0.02)
    fits = pz.fit_batch(model, x, np.asfortranarray(ys), start, sigma, bounds=(0, upper), **options)
    for i, j in np.ndindex(3, 4):
        own = x[i, j], ys[i, j], start[j], sigma[i, 0]
        solo = pz.fit(model, *own, bounds=(0, upper[i, j]), **options)
        assert_allclose(fits.parameters[i, j], solo.parameters)
        assert_allclose(fits.standard_errors[i, j], solo.standard_errors)
        assert fits.degrees_of_freedom[i, j] == np.isfinite(ys[i, j]).sum() - 2


def test_a_bad_member_affects_no_other(random):
    def line(x, a, b):
        return a + b * x

    x = np.tile(np.arange(6.0), (10_001, 1))
    ys = 1 + 2 * x + random.normal(0, 0.1, x.shape)
    ys[17, 2], x[5000] = np.nan, 3
    fits = pz.fit_batch(line, x, ys, [0, 0])
    assert fits.status[17] == pz.FitStatus.INVALID_DATA
    assert fits.status[5000] == pz.FitStatus.RANK_DEFICIENT
    assert fits.success.sum() == 9999
    assert np.isnan(fits.parameters[17]).all()
    assert np.isinf(fits.standard_errors[5000]).all()
    for k in (0, 16, 18, 4999, 5001, 10_000):
        assert_array_equal(fits.parameters[k], pz.fit(line, x[k], ys[k], [0, 0]).parameters)


def test_a_model_that_raises_for_one_curve_fails_only_that_one():
    def picky(x, amplitude, rate):
        if amplitude < 0:
            raise ArithmeticError("negative")
        return untraceable(x, amplitude, rate)

    with pytest.warns(pz.PiazziWarning, match="1 of 3.*negative"):
        fits = pz.fit_batch(picky, X, curves(3), [[-1, 1], [1, 1], [1, 1]])
    assert fits.status.tolist() == [pz.FitStatus.FAILURE, 0, 0]


def test_threads_do_not_change_the_bits():
    one, two = (pz.fit_batch(decay, X, curves(3000), num_threads=n) for n in (1, 2))
    assert_array_equal(one.covariance, two.covariance)


def test_empty_batches_integer_data_and_wrong_shapes():
    assert pz.fit_batch(decay, X, np.empty((0, 30))).parameters.shape == (0, 2)
    assert pz.fit_batch(decay, X, curves()).parameters.shape == (2,)
    counts = np.uint16(1000 * decay(X, 3, 0.5))[None]
    assert_allclose(pz.fit_batch(decay, X, counts, [1e3, 1]).parameters, [[3000, 0.5]], rtol=1e-3)
    with pytest.raises(ValueError, match="p0 has shape"):
        pz.fit_batch(decay, X, curves(3), np.ones((4, 2)))


def test_progress_bars_reach_the_end(capsys):
    pz.fit_batch(decay, X, curves(700), progress=True)
    assert "700/700" in capsys.readouterr().err
    pz.solve_batch([problems.rosenbrock()[0] for _ in range(7)], progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.slow
@linux_only
def test_memory_beyond_inputs_and_outputs_does_not_grow_with_the_batch():
    code = """
        x = np.arange(200.0)
        ys = np.broadcast_to(np.float32(2 * x + 1), (400_000, 200))  # 640 MB as float64
        print(pz.fit_batch(lambda x, a, b: a * x + b, x, ys).parameters.mean(axis=0).round(6))
    """
    assert run_python(code, megabytes=400).split() == ["[2.", "1.]"]


def test_solve_batch_gives_each_problem_its_own_result_in_order():
    builders = [*problems.PROBLEMS, lambda: single(pz.numeric_diff(lambda x: x - 3), [0])[::-1]] * 3
    built = [(b() if b in problems.PROBLEMS else (b()[1], [])) for b in builders]
    summaries = pz.solve_batch([problem for problem, _ in built], max_num_iterations=100)
    for build, (problem, arrays), summary in zip(builders, built, summaries, strict=True):
        assert summary.final_cost == pytest.approx(problem.evaluate().cost)
        if arrays:
            solo, expected = build()
            assert pz.solve(solo, max_num_iterations=100).final_cost == summary.final_cost
            assert_array_equal(arrays[0], expected[0])
    assert pz.solve_batch([]) == []


def test_problems_may_share_constant_blocks_only():
    shared, table, members = np.ones((2, 1)), np.zeros((3, 1)), []
    for k, row in enumerate(table):
        members.append(pz.Problem())
        members[k].add_residual_block(pz.autodiff(np.subtract), None, [row, shared[0]])
    with pytest.raises(ValueError, match=r"problems\[0\] and problems\[1\]"):
        pz.solve_batch(members)
    for member in members:
        member.set_parameter_block_constant(shared[0])
    pz.solve_batch(members)
    assert_allclose(table, 1)
    with pytest.raises(ValueError, match="twice"):
        pz.solve_batch([members[0]] * 2)


def test_an_exception_in_one_problem_loses_no_other_result():
    bad, _ = single(pz.numeric_diff(lambda x: 1 / 0, num_residuals=1), 1)
    good, x = single(lambda x: x - 3, 1)
    with pytest.raises(ZeroDivisionError) as caught:
        pz.solve_batch([bad, good])
    assert caught.value.outcomes[1].termination_type == "CONVERGENCE"
    assert_allclose(x, 3)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_shared_predictors_are_not_taken_for_curves(count):
    fits = pz.fit_batch(
        lambda x, a, b: a * x[0] + b * x[1], np.stack([X, X * X]), [X + X * X] * count
    )
    assert_allclose(fits.parameters, np.ones((count, 2)))


def test_a_list_of_masked_curves_keeps_its_masks():
    y = np.ma.masked_greater(np.where(np.arange(30) == 3, 1e6, decay(X, 2, 1)), 100)
    assert_allclose(pz.fit_batch(decay, X, [y, y]).parameters, [[2, 1]] * 2)
