"""Pictures of labelled arrays. They know no model, import no JAX and change no setting of matplotlib.

An axis is labelled by `attrs["long_name"]`, or else its name, and by `attrs["units"]`. Every picture
returns its `Figure`, and draws into a `SubFigure` of a larger one if given `into=`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
