# The public interface. Everything else in the package is internal.
from .data.download import download as download
from .data.table import Table as Table
from .errors import InputError as InputError
from .errors import JaxepiError as JaxepiError
from .errors import JaxepiWarning as JaxepiWarning
from .errors import SolveError as SolveError

__version__: str
