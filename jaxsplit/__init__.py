"""Operator-splitting solvers in JAX: compiled, batched and differentiable."""

from jaxsplit import datasets, stopping
from jaxsplit.core.pytree import static
from jaxsplit.drivers.explain import explain
from jaxsplit.drivers.max_weight import max_weight
from jaxsplit.drivers.path import path
from jaxsplit.drivers.report import ConvergenceWarning
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.drivers.solve import solve
from jaxsplit.drivers.sweep import sweep
from jaxsplit.drivers.unroll import unroll
from jaxsplit.functions import multiples  # noqa: F401  (it registers `2 * h`)
from jaxsplit.functions.affine import Equal, Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.cones import ExponentialCone, PowerCone, SecondOrderCone
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.functions.glm import Multinomial, Poisson
from jaxsplit.functions.groups import GroupL1, GroupPenalty, L2Norm
from jaxsplit.functions.losses import KL, Hinge, Huber, Pinball
from jaxsplit.functions.ordered import L1Ball, Simplex, SortedL1
from jaxsplit.functions.penalties import L0, L1, MCP, SCAD, ElasticNet, LogSum, Penalty
from jaxsplit.functions.separable import Bounded, Box, SquaredDistance, Zero
from jaxsplit.functions.smooth import LeastSquares, Logistic, Quadratic, Smooth
from jaxsplit.functions.spectral import PSD, NegLogDet, Nuclear
from jaxsplit.functions.structured import L2Ball, SeparableSum
from jaxsplit.methods.absolute import AbsADMM
from jaxsplit.methods.admm import ADMM
from jaxsplit.methods.alm import ALM
from jaxsplit.methods.guarded import GuardedADMM
from jaxsplit.methods.inexact_alm import InexactALM
from jaxsplit.methods.interior_point.method import InteriorPoint
from jaxsplit.methods.linearized import LinearizedADMM
from jaxsplit.methods.mnorm import MNormADMM
from jaxsplit.methods.primal_dual.method import PrimalDual
from jaxsplit.methods.prox_gradient import ProxGradient
from jaxsplit.methods.regularized import RegularizedADMM
from jaxsplit.methods.reweighted import ReweightedL1
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set.method import WorkingSet
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import MatrixFree, Stack, as_operator
from jaxsplit.operators.diagonal import Diagonal, Identity, Reshape
from jaxsplit.operators.imaging import CoilFourier, Convolution, FiniteDifference, SubsampledFourier
from jaxsplit.operators.nonuniform import NonuniformFourier
from jaxsplit.operators.radon import Radon
from jaxsplit.operators.wavelet import Wavelet
from jaxsplit.problems.absolute import AbsConstrained
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.state import State
from jaxsplit.problems.two_block import TwoBlock

__all__ = [
    "ADMM",
    "ALM",
    "AbsADMM",
    "AbsConstrained",
    "Bounded",
    "Box",
    "CoilFourier",
    "Composite",
    "ConvergenceWarning",
    "Convolution",
    "Denoiser",
    "Diagonal",
    "ElasticNet",
    "Equal",
    "EqualityConstrained",
    "ExponentialCone",
    "FiniteDifference",
    "Function",
    "GroupL1",
    "GroupPenalty",
    "GuardedADMM",
    "Hinge",
    "Huber",
    "Identity",
    "InexactALM",
    "InteriorPoint",
    "KL",
    "L0",
    "L1",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LeastSquares",
    "Linear",
    "LinearizedADMM",
    "LogSum",
    "Logistic",
    "MCP",
    "MNormADMM",
    "MatrixFree",
    "Method",
    "Multinomial",
    "NegLogDet",
    "NonuniformFourier",
    "Nuclear",
    "Operator",
    "PSD",
    "Penalty",
    "Pinball",
    "Poisson",
    "PowerCone",
    "PrimalDual",
    "ProxGradient",
    "Quadratic",
    "Radon",
    "RegularizedADMM",
    "Reshape",
    "ReweightedL1",
    "SCAD",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "Solution",
    "SortedL1",
    "SquaredDistance",
    "Stack",
    "State",
    "Status",
    "SubsampledFourier",
    "TwoBlock",
    "Wavelet",
    "WorkingSet",
    "Zero",
    "as_operator",
    "datasets",
    "explain",
    "max_weight",
    "path",
    "solve",
    "static",
    "stopping",
    "sweep",
    "unroll",
]
