"""The public names. Type checkers read this, and `__init__.py` loads each on first use."""

from . import numpyro as numpyro
from . import sklearn as sklearn
from . import training as training
from .distributions import DiscreteLogConcave as DiscreteLogConcave
from .distributions import LogConcave as LogConcave
from .distributions import LogConcaveMixture as LogConcaveMixture
from .distributions import PiecewiseLinear as PiecewiseLinear
from .distributions import Transformed as Transformed
from .distributions import WithAtoms as WithAtoms
from .distributions import tv_distance as tv_distance
from .estimators.auto import fit_auto as fit_auto
from .estimators.bootstrap import bootstrap as bootstrap
from .estimators.fit import fit as fit
from .estimators.fit import fit_piecewise_linear as fit_piecewise_linear
from .estimators.groups import fit_groups as fit_groups
from .estimators.intervals import fit_intervals as fit_intervals
from .estimators.log_concavity import log_concavity_test as log_concavity_test
from .estimators.lookup import lookup as lookup
from .estimators.mixture import fit_mixture as fit_mixture
from .estimators.pooled import fit_pooled as fit_pooled
from .estimators.standard_errors import standard_error as standard_error
from .files.saved_fits import load as load
from .files.saved_fits import save as save
from .plotting import plot as plot
from .regression.fit import fit_table as fit_table
from .regression.model import TableModel as TableModel
from .results.fit_result import FitResult as FitResult
from .results.joining import concatenate as concatenate
from .results.status import FitWarning as FitWarning
from .results.status import Status as Status
from .steps.projection import project as project

__version__: str
