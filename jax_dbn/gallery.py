"""The public place of `studies.gallery`."""

from .studies.gallery import *  # noqa: F403
from .studies.gallery import __doc__ as __doc__
