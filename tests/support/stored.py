"""One model of every kind. The files in fixtures/ were saved from these, and must never change."""

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import igjax
from igjax import frailties, generators, margins

CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
U = np.array([[0.3, 0.6, 0.5], [0.7, 0.55, 0.4]])


def models():
    clayton, gamma = igjax.Clayton(1.5), generators.IntegratedGamma(2.5)
    inner = igjax.Nested(generators.Clayton(2.0), [2, 0], name="pair")
    mixed = igjax.Compound(
        frailties.Geometric(0.3), [0, igjax.Compound(frailties.Gamma(0.2), [1, 2])]
    )
    joint = igjax.Joint(clayton, [dist.Weibull(1.0, 0.8), margins.GeneralizedPareto(0.0, 1.0, 0.2)])
    radial = "Gamma", "InverseGamma", "Pareto", "InversePareto"
    return {
        "IG": igjax.IG(np.array([5.0, 8.0]), 2.5),
        "IGL": igjax.IGL(np.float32(1.5)),
        "DJ": igjax.DJ(gamma),
        "InterpolatedDJ": igjax.InterpolatedDJ(gamma, 3.0),
        "Independence": igjax.Independence(3),
        "Clayton": clayton,
        **{name: getattr(igjax, name)(1.5, 3) for name in ("Gumbel", "Frank", "Joe")},
        "AMH": igjax.AMH(-0.5),
        "Archimedean": igjax.Archimedean(frailties.Stable(0.6)),
        "lower bound": igjax.Archimedean(generators.LowerBound(4)),
        "compounded": igjax.Archimedean(mixed.generator([1])),
        **{f"{law}Simplex": getattr(igjax, f"{law}Simplex")(0.5) for law in radial},
        "Simplex": igjax.Simplex(dist.LogNormal(0.0, 1.0)),
        "simplex marginal": igjax.ParetoSimplex(0.5, 3).marginal([0, 1]),
        **{f"{law}Liouville": getattr(igjax, f"{law}Liouville")(0.5, [1.5, 2.0]) for law in radial},
        "ClaytonLiouville": igjax.ClaytonLiouville(1.5, (1, 2, 3)).marginal([2, 0]),
        "Liouville": igjax.Liouville(generators.Gumbel(2.0), (1, 2)),
        "Nested": igjax.Nested(generators.AMH(0.3), [inner, 1]),
        "Compound": mixed,
        "Gaussian": igjax.Gaussian(CORR),
        "StudentT": igjax.StudentT(0.5, 4.0),
        "wrappers": igjax.Permuted(igjax.Reflected(clayton, [0]), [1, 0]),
        "Joint": joint,
        "other margins": igjax.Joint(
            clayton, [margins.Empirical([0.1, 0.5, 0.5, 2]), dist.Uniform(0.0, 2.0)]
        ),
        "Censored": igjax.Censored(
            igjax.Joint(clayton, [dist.Binomial(3, 0.4), dist.Normal()]),
            left=np.eye(2) > 0,
            missing=[[0, 0], [1, 0]],
        ),
    }


LATER_ROWS = np.array([[0.0, 1.0], [0.7, 3.0]])


def later_models():
    """Those that version 1 could not hold."""
    weights = dist.Categorical(np.array([0.3, 0.7]))
    shifted = dist.TransformedDistribution(
        dist.Pareto(2.0, 1.5), dist.transforms.AffineTransform(-2.0, 1.0)
    )
    rain, score = (
        margins.Empirical([0, 0, 0, 0.4, 2.5]),
        margins.Empirical([1, 1, 3], kind="discrete"),
    )
    same = dist.MixtureSameFamily(weights, dist.Normal(np.array([-1.0, 2.0]), 1.5))
    general = dist.MixtureGeneral(
        weights,
        [shifted, margins.GeneralizedPareto(0.0, 1.0, 0.2)],
        support=dist.constraints.positive,
    )
    pairs = {
        "BB1": igjax.BB1(0.7, 1.4),
        "BB6": igjax.BB6(1.4, 1.3),
        "BB7": igjax.BB7(1.5, 0.8),
        "BB8": igjax.BB8(3.0, 0.7),
        "Galambos": igjax.Galambos(1.2),
        "HuslerReiss": igjax.HuslerReiss(1.5),
        "Tawn": igjax.Tawn(2.5, 0.4, 0.9),
        "Plackett": igjax.Plackett(4.0),
        "FGM": igjax.FGM(0.4),
        "Mixture": igjax.Mixture([igjax.Clayton(1.5), igjax.Gaussian(0.6)], [0.3, 0.7]),
        "Vine": igjax.Vine({(1, 0): igjax.Reflected(igjax.Clayton(1.5), axes=[0])}, order=(1, 0)),
    }
    extremes = {"wave": margins.GEV(0.0, 1.0, 0.1), "loss": margins.Lomax(2.0, 1.5)}
    return pairs | {
        "labels": igjax.Joint(igjax.Independence(), extremes),
        "repeats": igjax.Joint(igjax.Independence(), [rain, score]),
        "nested_laws": igjax.Joint(igjax.Independence(), [same, general]),
    }


def latest_models():
    """Those that version 2 could not hold."""
    skewed = [
        margins.PearsonIII(0.5, 1.0, 0.4),
        margins.LogLogistic(1.0, 2.0),
        margins.Burr(1.0, 2.0, 1.5),
        margins.InverseGaussian(1.0, 2.0),
        margins.JohnsonSU(0.0, 1.0, -0.5, 1.5),
        margins.SkewedT(0.0, 1.0, 2.0, 3.0),
    ]
    pairs = dict.fromkeys([(0, 1), (1, 2), (0, 2, 1)], igjax.Gaussian(0.5))
    return {
        "skewed_margins": igjax.Joint(igjax.Independence(6), skewed),
        "tabulated_margin": igjax.Joint(igjax.Independence(), [stats.anglit(), dist.Normal()]),
        "Factor": igjax.Factor(
            [igjax.Gaussian(0.5), igjax.Reflected(igjax.Gaussian(0.6), [0]), igjax.Gaussian(0.7)],
            ["a", None, "a"],
            [igjax.Gaussian(0.3), igjax.Independence(), igjax.Gaussian(0.4)],
        ),
        "vine_with_ties": igjax.Vine(pairs, ties={1: [(0, 0.65)]}),
    }
