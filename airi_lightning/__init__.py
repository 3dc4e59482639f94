"""Radio-interferometric imaging with learned denoisers.

`__init__.pyi` lists the public API. Its names load on first use, so that `airi --help` is instant.
"""

import lazy_loader

__version__ = "0.6.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
