"""Linear inverse problems with guarantees."""

from compat.errors import *
from compat.sets import *
