"""Specifications: the model language, and the objects that it stands for. Nothing here samples.

Importing a subclass of `base.Spec` makes it a word of the language.
"""

# The public names are listed once, in demest.__all__.
# ruff: noqa: F401

from demest.spec.benchmarks import AgCertain, AgFun, AgLife, AgNormal, AgPoisson
from demest.spec.likelihoods.binomial import Binomial
from demest.spec.likelihoods.cmp import CMP, Dispersion
from demest.spec.likelihoods.exact import Exact
from demest.spec.likelihoods.ln2 import LN2, InvChiSq
from demest.spec.likelihoods.normal import Normal
from demest.spec.likelihoods.normal_fixed import NormalFixed
from demest.spec.likelihoods.poisson import Gamma, Poisson
from demest.spec.likelihoods.poisson_binomial import PoissonBinomial
from demest.spec.likelihoods.poisson_gamma import PoissonGamma
from demest.spec.likelihoods.round3 import Round3
from demest.spec.likelihoods.t_fixed import TFixed
from demest.spec.model import Model
from demest.spec.priors.ar import AR
from demest.spec.priors.beta import Beta
from demest.spec.priors.bym2 import BYM2
from demest.spec.priors.cohort import Cohort
from demest.spec.priors.covariates import Covariates, TDist
from demest.spec.priors.dlm import DLM, DLMS
from demest.spec.priors.dlm_parts import Damp, Initial, Level, Season, Trend
from demest.spec.priors.error import Error
from demest.spec.priors.exch import Exch
from demest.spec.priors.exch_fixed import ExchFixed
from demest.spec.priors.flat import Flat
from demest.spec.priors.known import Known
from demest.spec.priors.mix import Components, Mix, Weights
from demest.spec.priors.spline import Spline
from demest.spec.priors.svd import SVD
from demest.spec.priors.zero import Zero
from demest.spec.scales import HalfT
