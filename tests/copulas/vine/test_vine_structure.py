"""The graph of a vine: what is accepted, what is refused, and the orders that it allows."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from vines import random_edges

import igjax
from igjax import Frank, Gumbel, Independence, Vine
from igjax.copulas.vine.structure import Edge, with_left_out

PAIR = Frank(2.0)


def of(*keys, **options):
    return Vine([(key, PAIR) for key in keys], **options)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(2, 12), st.floats(0.05, 1))
def test_any_part_of_a_regular_vine_is_accepted_and_can_be_filled_in(seed, dim, share):
    rng = np.random.default_rng(seed)
    vine = of(*(key for key in random_edges(rng, dim) if rng.random() < share), dim=dim)
    assert sorted(vine.order) == list(range(dim))
    filled = [edge for chain in vine._structure.filled(vine.order, dim) for edge in chain.edges]
    assert len({edge.pair for edge in filled}) == dim * (dim - 1) // 2
    assert {Edge.of(key) for key in vine.pairs} <= {*filled}
    assert len(with_left_out([edge.key for edge in filled])) == len(filled)


def test_exactly_the_parts_of_regular_vines_are_accepted():
    def shape(key):
        return frozenset(key[:2]), frozenset(key[2:])

    rng = np.random.default_rng(0)
    vines = {frozenset(map(shape, random_edges(rng, 4))) for _ in range(1000)}
    assert len(vines) == 24  # There are 4!/2 × 2 of them.
    keys = sorted({(*sorted(pair), *sorted(rest)) for vine in vines for pair, rest in vine})
    for chosen in itertools.combinations(keys, 3):
        if any({*map(shape, chosen)} <= vine for vine in vines):
            assert len(of(*chosen, dim=4).order) == 4
        else:
            with pytest.raises(ValueError, match=r"the edges? \("):
                of(*chosen)


def test_the_order_is_the_natural_one_where_it_can_be():
    assert of((0, 1), (1, 2), (0, 2, 1)).order == (0, 1, 2)
    assert of((0, 2), (1, 2), (0, 1, 2)).order == (0, 2, 1)
    assert of((0, 1), (1, 2), order=[2, 1, 0]).order == (2, 1, 0)
    assert Vine({(0, 2): PAIR, (1, 2): Independence(), (0, 1, 2): Independence()}).order == (
        0,
        1,
        2,
    )


def test_c_and_d_vines():
    a, b, c = Gumbel(2.0), Gumbel(3.0), Gumbel(4.0)
    assert Vine.c_vine([[a, b], [c]]).pairs == {(0, 1): a, (0, 2): b, (1, 2, 0): c}
    assert Vine.d_vine([[a, b], [c]], [2, 0, 1]).pairs == {(2, 0): a, (0, 1): b, (2, 1, 0): c}
    assert len(Vine.d_vine([a, b, c], range(500)).pairs) == 499 + 498 + 497


def test_the_table_and_the_names():
    vine = Vine({(0, 2, 1): PAIR, (1, 0): igjax.Reflected(Gumbel(2.0)), (1, 2): Independence()})
    assert vine.params == {"0,2|1.theta": 2.0, "1,0.theta": 2.0}
    assert [line.split() for line in str(vine).splitlines()[2:]] == [
        ["1", "1,0", "Reflected(Gumbel)", "theta=2"],
        ["2", "0,2|1", "Frank", "theta=2"],
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: of((0, 1), (1, 2), (2, 0)), r"edge \(2, 0\) closes a cycle in tree 1"),
        (lambda: of((1, 2, 0), (2, 3, 0), (1, 3, 0)), r"\(1, 3, 0\) closes a cycle in tree 2"),
        (lambda: of((0, 1), (1, 2), (2, 3), (0, 3, 1)), r"\(0, 3, 1\) breaks the proximity"),
        (lambda: of((0, 1), (1, 0)), r"edge \(1, 0\) repeats the columns of \(0, 1\)"),
        (lambda: of((0, 1), (0, 1, 2)), r"edge \(0, 1, 2\) repeats"),
        (lambda: of((0, 0)), r"edge \(0, 0\) is not a tuple of two or more distinct"),
        (lambda: of("ab"), "edge 'ab' is not"),
        (lambda: of((0, 500)), r"edge \(0, 500\) goes beyond the limit of 500"),
        (lambda: of((0, 2), dim=2), "beyond dim = 2"),
        (lambda: of((0, 1), (1, 2), order=[0, 2, 1]), r"nearest that they allow is \[0, 1, 2\]"),
        (lambda: Vine({(0, 1): Gumbel(2.0, 3)}), r"edge \(0, 1\) needs a bivariate.*3 columns"),
        (lambda: Vine({(0, 1): Gumbel}), "the class Gumbel"),
        (lambda: Vine([PAIR]), "takes a dict"),
        (lambda: Vine({}), "needs an edge"),
        (lambda: Vine.c_vine([[PAIR, PAIR], [PAIR, PAIR]]), "Tree 2 .* has 1 edges"),
        (lambda: Vine.d_vine([PAIR], range(501)), "from 2 to 500"),
        (lambda: of((0, 1), (1, 2)).marginal([0, 2]).rosenblatt([0.2, 0.3]), r"given=\[0, 2\]"),
        (lambda: Vine({(0, 2, 1): PAIR}, ties={1: [(0, 0.6), (0.5, 1)]}), "do not overlap"),
        (lambda: Vine({(0, 2, 1): PAIR}, ties={3: [(0, 0.6)]}), "Vine: ties"),
        (lambda: of((0, 1)).from_unconstrained([0.0, 1.0]), r"shape \(..., 1\)"),
        (lambda: igjax.fit(Vine, [[0.2, 0.3], [0.4, 0.5]]), "use learn_vine"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_many_parameters_of_mixed_ranges_return_from_their_coordinates():
    pairs = [
        igjax.StudentT(0.3, 5.0),
        igjax.BB1(0.8, 1.6),
        igjax.Frank(-2.0),
        igjax.BB8(4.0, 0.7),
    ] * 2
    vine = igjax.Vine({(0, j + 1): pair for j, pair in enumerate(pairs)})
    x = np.asarray(vine.to_unconstrained())
    for point in (x, np.stack([x, x])):
        for name, value in vine.from_unconstrained(point).params.items():
            np.testing.assert_allclose(value, vine.params[name], 1e-14)
