"""Every posterior that is timed, by name."""

from .discrete import DISCRETE, MANY_ROWS
from .loops import LOOPS
from .posteriors import POSTERIORS
from .sizes import BY_DIMENSION, BY_ROWS
from .working import WORKING

CATALOGUE = POSTERIORS | WORKING | LOOPS | BY_ROWS | BY_DIMENSION | DISCRETE | MANY_ROWS
