"""How time and memory grow with the rows and with the dimension, beside Stan."""

from ..models.sizes import BY_DIMENSION, BY_ROWS
from ..options import Options
from .stan import compare


def run(options: Options) -> None:
    for title, models in ("A regression.", BY_ROWS), ("A hierarchy.", BY_DIMENSION):
        compare(title, [*models][: 1 if options.quick else None], [0.03], options)
