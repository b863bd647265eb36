"""A solve among arrays that live on other devices, or on a mesh."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxbsde as jb
from jaxbsde._solve import planned
from tests.problems import EACH_METHOD, KEY, TINY, approx, assert_trees_close

WHOLE, SHARED = PartitionSpec(), PartitionSpec("a")


def payoff(path, p):
    return p["size"] * p["weights"].sum() + 0 * path.brownian[-1]


# Y0 = size · Σ weights, on any samples.
SURE = jb.BSDE(payoff, horizon=1.0, params=dict(size=2.0, weights=np.float32([1, 2])))
OPTIONS = dict(steps=2, method=jb.Picard(1, 1000, 1))


@pytest.fixture
def mesh():
    return jax.make_mesh((2,), ("a",), devices=jax.devices()[:2])


@pytest.fixture
def book(mesh):
    return jax.device_put(np.float32([5, 7]), NamedSharding(mesh, SHARED))


def price(size, **options):
    return jb.solve(SURE.with_values(size=size), KEY, **OPTIONS | options).y0


def test_a_result_from_a_mesh_combines_with_arrays_on_it_and_off_it(mesh, book):
    solution = jb.solve(SURE, KEY, mesh=mesh, **OPTIONS)
    assert (solution.y0 * book).tolist() == approx([30, 42])
    assert (solution.paths(KEY, 2).y[:, 0] * book).tolist() == approx([30, 42])
    assert (solution.y0 * jnp.ones(2)).tolist() == approx([6, 6])
    assert jnp.zeros(2).at[1].set(solution.y0).tolist() == approx([0, 6])
    assert solution.paths(KEY, 2).y[jnp.array([1]), solution.date_rows[:1]].tolist() == approx([6])
    assert jax.lax.fori_loop(0, 2, lambda _, total: total + solution.y0, 0.0) == approx(12)
    assert jax.jit(lambda: 2 * solution.y0)() == approx(12)


def test_a_problem_off_the_mesh_is_differentiated_without_jit(mesh):
    assert jax.grad(price)(2.0, mesh=mesh) == approx(3)


def test_under_jit_a_result_combines_where_the_mesh_is_set_or_holds_the_problem(mesh, book):
    def scaled(size, book):
        return price(size, mesh=mesh) * book

    assert jax.jit(scaled).trace(book.sum(), book).out_info.shape == (2,)
    with jax.set_mesh(mesh):
        assert jax.jit(scaled).trace(2.0, book).out_info.shape == (2,)


@pytest.mark.parametrize("given", [True, False], ids=["mesh", "no mesh"])
def test_the_gradient_of_a_problem_on_a_mesh(mesh, book, given):
    problem = jax.device_put(SURE, NamedSharding(mesh, WHOLE)).with_values(weights=book)
    options = OPTIONS | dict(mesh=mesh if given else None)
    slopes = jax.jit(jax.grad(lambda p: jb.solve(p, KEY, **options).y0))(problem).params
    assert slopes["size"] == approx(12) and (slopes["weights"] * book).tolist() == approx([10, 14])


def test_sensitivities_on_a_mesh(mesh):
    problem = jax.device_put(SURE, NamedSharding(mesh, WHOLE))
    greeks = jb.sensitivities(problem, KEY, replications=2, mesh=mesh, **OPTIONS)
    assert greeks.ok and greeks.gradient.params["size"] == approx(3)


def spread(function, mesh, **options):
    return jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=SHARED, out_specs=SHARED, **options
    )


def test_a_book_is_spread_by_shard_map(mesh, book):
    both = jax.value_and_grad(lambda size: price(size**2))
    values, slopes = jax.jit(spread(both, mesh, check_vma=False))(book)
    assert values.tolist() == approx([75, 147]) and slopes.tolist() == approx([30, 42])


def test_what_shard_map_cannot_do_names_the_remedy(mesh, book):
    with pytest.raises(TypeError, match="`problem`.*check_vma=False"):
        spread(price, mesh)(book)
    with pytest.raises(TypeError, match="`key`.*check_vma=False"):
        spread(lambda seed: jb.solve(SURE, jax.random.key(seed.astype(int))).y0, mesh)(book)
    with pytest.raises(ValueError, match="Leave `mesh` out"):
        spread(lambda size: price(size, mesh=mesh), mesh, check_vma=False)(book)


@EACH_METHOD
@pytest.mark.parametrize("is_set", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_method_traces_among_arrays_on_a_mesh(mesh, book, name, is_set):
    def y0(size, **options):
        return price(size, method=TINY[name], **options)

    def with_paths(size):
        return jb.solve(SURE.with_values(size=size), KEY, steps=2, method=TINY[name]).paths(KEY, 2)

    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        for function in (
            lambda book: jax.grad(y0)(book.sum(), mesh=mesh) * book,
            spread(y0, mesh, check_vma=False),
            lambda book: with_paths(book.sum()).y[:, 0] * book,
        ):
            assert jax.jit(function).trace(book).out_info.shape == (2,)


@pytest.mark.slow
def test_a_solve_runs_where_its_params_are_and_trips_no_guard():
    device = jax.devices()[3]
    weights = jax.device_put(SURE.params["weights"], device)
    problem = jb.BSDE(
        payoff, horizon=lambda p: p["weights"][0] / 2, params=SURE.params | dict(weights=weights)
    )
    assert planned(problem)[0].params["weights"] is weights
    noise = np.zeros(2)
    with jax.transfer_guard("disallow"):
        solution = jb.solve(problem, KEY, **OPTIONS).check()
        one = solution.evaluate(jb.make_path(problem, noise, None))
        arrays = solution.y0, solution.ok, solution.paths(KEY, 2).y, solution.stops(one)
        greeks = jb.sensitivities(problem, KEY, replications=2, **OPTIONS)
        assert "status OK" in repr(solution) and "params['size']" in repr(greeks)
    assert [array.devices() for array in arrays] == [{device}] * 4
    assert_trees_close((solution.y0, greeks.gradient.params["size"]), (6, 3), rtol=1e-5)


def test_the_plan_follows_the_params_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_a_cpu = jax.device_put(SURE, jax.devices()[1])
    assert planned(SURE)[1].batching.chunk > 1 == planned(on_a_cpu)[1].batching.chunk
    with jax.default_device(jax.devices()[1]):
        assert planned(SURE)[1].batching.chunk == 1
