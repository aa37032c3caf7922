"""Vines and pairs against pyvinecopulib, through JSON in both directions."""

import json
import pathlib
import re

import jax
import numpy as np
import pytest
import pyvinecopulib as peer
from numpy.testing import assert_allclose
from vines import random_edges

import igjax
from igjax import Permuted, Reflected, Vine
from igjax.compat.vinecopulib import from_json, to_json

PAIRS = [
    igjax.Independence(),
    igjax.Gaussian(np.array([[1, 0.3], [0.3, 1]])),
    igjax.StudentT(0.3, 5.0),
    igjax.Clayton(0.6),
    igjax.Gumbel(1.3),
    igjax.Frank(2.0),
    igjax.Joe(1.4),
    igjax.BB1(0.3, 1.2),
    igjax.BB6(1.2, 1.1),
    igjax.BB7(1.2, 0.4),
    igjax.BB8(2.0, 0.8),
    igjax.Tawn(1.6, 0.4, 0.9),
]


def orientations(pair):
    return [
        Reflected(p, axes)
        for p in (pair, Permuted(pair, (1, 0)))
        for axes in ([], [0], [1], [0, 1])
    ]


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair._label())
def test_every_family_in_every_orientation(pair):
    u = np.random.default_rng(0).uniform(0.01, 0.99, (16, 2))
    for turned in orientations(pair):
        theirs = peer.Bicop.from_json(to_json(turned))
        for ours in (turned, from_json(theirs.to_json())):
            assert_allclose(np.exp(Vine({(0, 1): ours}).log_prob(u)), theirs.pdf(u), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "share"), [(2, 1), (3, 0), (5, 1), (7, 0.4), (10, 1), (10, 0.7)])
def test_random_vines(dim, share):
    rng = np.random.default_rng(dim)
    keys = [key for key in random_edges(rng, dim) if rng.random() < share]
    every = [turned for pair in PAIRS for turned in orientations(pair)]
    vine = Vine({key: every[rng.integers(len(every))] for key in keys}, dim)
    theirs, u = peer.Vinecop.from_json(to_json(vine)), rng.uniform(0.1, 0.9, (16, dim))
    for _ in range(2):
        for ours in (vine, from_json(theirs.to_json())):
            assert_allclose(ours.log_prob(u), np.log(theirs.pdf(u)), 1e-8, 1e-8)
            assert_allclose(ours.rosenblatt(u), theirs.rosenblatt(u), 1e-8, 1e-10)
        # Then a structure of their own making, truncated.
        theirs = peer.Vinecop.from_structure(
            peer.RVineStructure.sample(dim, seeds=[dim]), pair_copulas=theirs.pair_copulas[:4]
        )
        vine = from_json(theirs.to_json())


@pytest.mark.parametrize(
    ("pair", "family", "parameters"),
    [
        (igjax.BB1(0.0, 2.0), "Gumbel", [2]),
        (igjax.BB1(1e-14, 2.0), "Gumbel", [2]),
        (igjax.BB1(20.0, 1.0), "Clayton", [20]),
        (igjax.BB1(2.0, 1.0), "BB1", [2, 1]),
        (igjax.BB6(1.0, 20.0), "Gumbel", [20]),
        (igjax.BB6(9.0, 1.0), "Joe", [9]),
        (igjax.BB7(2.0, 0.0), "Joe", [2]),
        (igjax.BB7(1.0, 27.0), "Clayton", [27]),
        (igjax.BB8(9.0, 1.0), "Joe", [9]),
        (igjax.BB8(4e9 + 1, 1e-9), "Frank", [4]),
        (igjax.StudentT(0.5, 1e9), "Gaussian", [0.5]),
        (igjax.Frank(0.0), "Independence", []),
        (igjax.Frank(-1e-14), "Independence", []),
        (igjax.Clayton(0.0), "Independence", []),
        (igjax.Tawn(2.0, 0.0, 0.0), "Independence", []),
        (igjax.Galambos(0.0), "Independence", []),
        (igjax.IG(0.0, 2.0), "Independence", []),
    ],
    ids=repr,
)
def test_a_limit_is_written_as_a_family_that_the_other_side_can_evaluate(pair, family, parameters):
    written = json.loads(to_json(pair))
    assert written["fam"] == family
    assert_allclose(written["par"]["data"] or [], parameters)
    u = np.array([[0.3, 0.35], [0.8, 0.78]])
    for axes in ([], [0], [0, 1]):
        theirs = peer.Vinecop.from_json(to_json(Vine({(0, 1): Reflected(pair, axes)})))
        turned = np.where([0 in axes, 1 in axes], 1 - u, u)
        assert_allclose(np.log(theirs.pdf(turned)), pair.log_prob(u), 1e-7, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pair", "vine", "truncated"])
def test_files_of_pyvinecopulib_0_6_1_give_the_densities_that_it_gave(name):
    folder = pathlib.Path(__file__).parents[1] / "fixtures" / "pyvinecopulib-0.6.1"
    theirs = json.loads((folder / "densities.json").read_text())
    ours = from_json((folder / f"{name}.json").read_text())
    assert_allclose(ours.log_prob(np.array(theirs["u"])[:, : ours.dim]), np.log(theirs[name]), 1e-8)


def lopsided(rows):
    a, b, c = np.random.default_rng(0).normal(size=(3, rows))
    return igjax.pseudo_obs(np.column_stack([a, a + a**2 + b, b * np.exp(a / 2) + c]))


def test_tll_pairs_are_read_and_written_exactly():
    u, controls = lopsided(400), peer.FitControlsVinecop(family_set=[peer.BicopFamily.tll])
    theirs = peer.Vinecop.from_data(u, controls=controls)
    ours = from_json(theirs.to_json())
    assert_allclose(ours.log_prob(u), np.log(theirs.pdf(u)), 0, 1e-9)
    assert_allclose(ours.rosenblatt(u), theirs.rosenblatt(u), 0, 1e-9)
    again = peer.Vinecop.from_json(to_json(ours))
    assert_allclose([again.npars, *again.pdf(u)], [theirs.npars, *theirs.pdf(u)], 1e-14)

    pair = igjax.fit(igjax.Kernel, u[:, :2]).model
    for turned in (pair, Reflected(pair, [0]), Permuted(Reflected(pair, [1]), (1, 0))):
        for key in (0, 1), (1, 0):
            written = peer.Vinecop.from_json(to_json(vine := Vine({key: turned})))
            assert_allclose(written.pdf(u[:, 1:]), np.exp(vine.log_prob(u[:, 1:])), 1e-9)


@pytest.mark.slow
def test_pairs_that_the_peer_lacks_are_written_as_grids_with_their_loss():
    lacking = {(1, 0): Reflected(igjax.IG(20.0, 2.5), [0]), (1, 2): igjax.Gaussian(0.5)}
    with pytest.warns(UserWarning, match=r"grids: Reflected\(IG, \[0\]\) on the edge") as said:
        theirs = peer.Vinecop.from_json(to_json(vine := Vine(lacking), grids=True))
    u = np.asarray(vine.sample(jax.random.key(1), 20_000))
    loss = np.mean(vine.log_prob(u) - np.log(theirs.pdf(u)))
    assert loss < 0.003
    assert_allclose(float(re.search(r"loses (\S+)", str(said[0].message))[1]), loss, atol=1e-3)
    assert to_json(igjax.Gumbel(2.0), grids=True) == to_json(igjax.Gumbel(2.0))


def test_what_the_other_side_lacks_is_refused_by_name():
    for call, message in [
        (lambda: to_json(Vine({(0, 1): igjax.IG(5.0, 2.5)})), r"no family IG, .* edge \(0, 1\)"),
        (lambda: to_json(igjax.StudentT(0.5, 80.0)), r"limits df of Student to \[2, 50\]"),
        (lambda: to_json(igjax.Clayton(-0.3)), "limits theta of Clayton"),
        (lambda: to_json(igjax.BB7(2.0, 0.005)), "limits delta of BB7"),
        (lambda: to_json(igjax.BB1(0.0, 60.0)), "limits theta of Gumbel"),
        (lambda: to_json(igjax.Gumbel(np.array([2.0, 3.0]))), "by row"),
        (lambda: to_json(igjax.Gumbel(2.0, 3)), "a Gumbel of 3 columns"),
        (lambda: from_json(peer.Bicop(var_types=["d", "c"]).to_json()), "discrete"),
        (lambda: from_json("vine.json"), "not the JSON"),
        (lambda: from_json("{}"), "not the JSON"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
