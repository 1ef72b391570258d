"""A Pyro model, `potential_fn` or `log_prob` as a density of a flat vector, for many chains."""

from ..base import package

package.declare_formulas(__name__)
