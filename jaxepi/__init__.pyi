# The public interface. Everything else in the package is internal.
from .errors import InputError as InputError
from .errors import JaxepiError as JaxepiError
from .errors import JaxepiWarning as JaxepiWarning
from .errors import SolveError as SolveError

__version__: str
