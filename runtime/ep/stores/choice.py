"""Which store holds a fit's Gaussian variables."""

from funfer.runtime.ep.stores.dense import DenseStore
from funfer.runtime.ep.stores.factorised import FactorisedStore
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.errors import InferenceError
from funfer.runtime.options import Options

DENSE_BY_DEFAULT = 2000  # variables
DENSE_AT_MOST = 20_000


def choose_store(variables: int, options: Options) -> type[Store]:
    match options.gaussians:
        case "auto":
            return DenseStore if variables <= DENSE_BY_DEFAULT else FactorisedStore
        case "joint" if variables <= DENSE_AT_MOST:
            return DenseStore
        case "joint":
            message = f"the joint store holds at most {DENSE_AT_MOST:,} variables, and this data gives {variables:,}"
            raise InferenceError(message, hint="use `--gaussians factorised`")
        case "factorised":
            return FactorisedStore
    raise ValueError(f"no such store: {options.gaussians}")
