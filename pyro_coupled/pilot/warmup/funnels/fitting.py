"""Fitting a `Rescaling` to draws and their gradients, for the least Fisher divergence.

In the new coordinates each u should have the gradient -u, as in a standard normal. The squares of
their sum are minimised by Gauss and Newton's method, for all coordinates at once.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....model.scales import Dense, Diagonal, Scale
from ....model.targets.rescaling import Rescaling, features

_ITERATIONS, _FREE_ITERATIONS = 5, 2  # those first ones show which slopes matter
_ITERATIONS_WITH_TAILS = 10  # points far out begin as outliers, and gain their weight slowly
_HUBER = 3.0  # times the mean absolute residual; a larger one counts linearly
_DRAWS_PER_INDEPENDENT = 3.0
_PRIOR_SLOPE, _LEAST_PRIOR_SLOPE, _PRIOR_NECK = 0.5, 0.03, 5.0
_LARGEST_CHANGE = 0.5  # the root mean square of a change in a log scale, in one iteration
_SKEW_PER_MOMENT, _LARGEST_SKEW = 0.5, 0.7
CLIP, _LEAST_SPREAD = 4.0, 1e-3
_DAMPING, _LEAST_DAMPING = 1e-5, 1e-9  # so that single precision can solve for a step


class Sample(NamedTuple):
    """[n, d] rows, of which the first half is independent of the second."""

    points: Tensor
    grads: Tensor


class _Fit(NamedTuple):
    neck: Tensor  # [d]
    log_scale: Tensor  # [d, 1 + 2k]
    shift: Tensor


def standardised(rows: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sizes that balance the two, and both in those units."""
    sizes = (rows.abs().mean(0) / slopes.abs().mean(0)).sqrt()
    sizes = sizes.where(sizes.isfinite() & (sizes > 0), 1.0)
    return sizes, rows / sizes, slopes * sizes


def _residuals(fit: _Fit, design: Tensor, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    """The new coordinates before they are skewed, their gradients, and the scales."""
    scale = (design @ fit.log_scale.T).exp()
    return (sample.points - fit.neck) / scale - design @ fit.shift.T, sample.grads * scale, scale


def _improved(fit: _Fit, design: Tensor, sample: Sample, priors: Tensor) -> _Fit:
    """`priors` are [d, 1 + 2(1 + 2k)] variances about zero."""
    free, slope, scale = _residuals(fit, design, sample)
    residual, (count, terms) = free + slope, design.shape
    size = residual.abs().mean(0)
    weight = (_HUBER * size / residual.abs()).clamp(max=1).nan_to_num(1.0)
    # The residual's derivative by each kind of parameter is a factor times a part of the design.
    factors = -1 / scale, slope - (sample.points - fit.neck) / scale, -torch.ones_like(scale)
    parts = design[:, :1], design, design
    places = slice(0, 1), slice(1, 1 + terms), slice(1 + terms, None)
    normal = design.new_empty(*priors.shape, priors.shape[1])
    for i in range(3):
        weighted = weight * factors[i]
        for j in range(i + 1):
            products = (parts[i][:, :, None] * parts[j][:, None]).flatten(1)
            block = ((weighted * factors[j]).T @ products).view(len(priors), parts[i].shape[1], -1)
            normal[:, places[i], places[j]], normal[:, places[j], places[i]] = block, block.mT
    weighted = weight * residual
    descent = -torch.cat([(weighted * f).T @ p for f, p in zip(factors, parts, strict=True)], 1)
    old = torch.cat([fit.neck[:, None], fit.log_scale, fit.shift], 1)
    ridge = _DRAWS_PER_INDEPENDENT * (weighted * residual).mean(0)[:, None] / priors
    diagonal = ridge + _DAMPING * normal.diagonal(0, 1, 2) + _LEAST_DAMPING * count
    damped = normal + torch.diag_embed(diagonal)
    step = torch.linalg.solve_ex(damped, descent - ridge * old)[0].nan_to_num(0.0, 0.0, 0.0)
    spread = step[:, places[1]] @ (design.T @ design / count)
    change = (spread * step[:, places[1]]).sum(1, keepdim=True).sqrt()
    new = old + step * (_LARGEST_CHANGE / change).clamp(max=1).nan_to_num(1.0)
    return _Fit(new[:, 0], new[:, places[1]], new[:, places[2]])


def _priors(fit: _Fit, groups: Tensor, is_first: bool) -> Tensor:
    """A site's elements show together whether a slope matters, as in relevance determination."""
    members = torch.nn.functional.one_hot(groups).to(fit.neck)
    variances = []
    for part in (fit.log_scale, fit.shift):
        typical = members @ (members.T @ part.square() / members.sum(0).clamp(min=1)[:, None])
        own = torch.full_like(part, _PRIOR_SLOPE**2) if is_first else typical + part.square()
        own[:, 0] = _PRIOR_NECK**2
        variances.append(own.clamp(min=_LEAST_PRIOR_SLOPE**2))
    return torch.cat([torch.full_like(fit.neck, _PRIOR_NECK**2)[:, None], *variances], 1)


def _design(values: Tensor) -> Tensor:
    return torch.cat([values.new_ones(len(values), 1), features(values.T).T], 1)


def _skews(free: Tensor, slope: Tensor) -> Tensor:
    """From the third moment, less a term of mean zero that leaves no noise in a Gaussian."""
    spread, limit = free.std(0), 2 * CLIP
    free, slope = (free - free.mean(0)) / spread, (slope * spread).clamp(-limit, limit)
    terms = torch.where(free.abs() < limit, (free**2 - 1) * (free + slope), 0.0)
    plain = free.clamp(-CLIP, CLIP) ** 3 - 3 * free
    terms = torch.where(terms.var(0) < plain.var(0), terms, plain)
    moment, noise = terms.mean(0), _DRAWS_PER_INDEPENDENT * terms.var(0) / len(terms)
    moment = moment * moment**2 / (moment**2 + 2 * noise)
    return (_SKEW_PER_MOMENT * moment).nan_to_num(0.0).clamp(-_LARGEST_SKEW, _LARGEST_SKEW)


def _in_units(basis: Dense | None, sizes: Tensor) -> Scale:
    if basis is None:
        return Diagonal(sizes)
    return Dense(basis.matrix * sizes, basis.inverse / sizes[:, None])


def in_coordinates(rescaling: Rescaling, sample: Sample) -> Sample:
    points = rescaling.preimage(sample.points)
    return Sample(points, rescaling.pull(rescaling.image(points), sample.grads))


def iterations(sample: Sample, typical: int) -> int:
    return _ITERATIONS if len(sample.points) == typical else _ITERATIONS_WITH_TAILS


def _fitted(sample: Sample, typical: int, design: Tensor, groups: Tensor) -> _Fit:
    zeros = design.new_zeros(len(groups), design.shape[1])
    fit = _Fit(zeros[:, 0], zeros, zeros)
    for number in range(iterations(sample, typical)):
        fit = _improved(fit, design, sample, _priors(fit, groups, number < _FREE_ITERATIONS))
    return fit


def fit_rescaling(
    sample: Sample, typical: int, columns: Tensor, groups: Tensor, basis: Dense | None
) -> Rescaling:
    """`groups` numbers the site of each coordinate, and `columns` are the global ones.

    The first `typical` rows are draws. The rest lie further out, and only show how things depend.
    """
    origin = sample.points[:typical].median(0).values
    offsets, grads = sample.points - origin, sample.grads
    if basis is not None:
        offsets, grads = basis.whiten(offsets), basis.pull(grads)
    sizes, own = standardised(offsets[:typical], grads[:typical])[0], offsets[:typical, columns]
    sizes[columns] = own.std(0) * torch.where(own.mean(0) > 0, -1, 1)  # long tails to the left
    standard = Sample((offsets / sizes).float(), (grads * sizes).float())
    design = _design(standard.points[:, columns])
    fit = _fitted(standard, typical, design, groups)
    fit = _Fit(*(part.index_fill(0, columns, 0.0) for part in fit))
    free, slope = (part[:typical] for part in _residuals(fit, design, standard)[:2])
    # The bend of the skew belongs at the median, and its width in proportion to the spread.
    middle, spread = free.median(0).values, free.std(0).nan_to_num(1.0).clamp(min=_LEAST_SPREAD)
    middle[columns], spread[columns], skew = 0.0, 1.0, _skews(free, slope)
    fit.log_scale[:, 0] += spread.log()
    fit.shift[:, 0] += middle
    if len(columns) > 1:
        skew[columns] = 0.0
    laws = torch.cat([fit.log_scale, fit.shift / spread[:, None]])
    parts = fit.neck[:, None], laws[:, :1], laws[:, 1:], skew[:, None]
    neck, levels, slopes, skew = (part.to(origin).contiguous() for part in parts)
    rescaling = Rescaling(origin, _in_units(basis, sizes), columns, neck, levels, slopes, skew)
    if len(columns) == 1:
        return rescaling
    # With the rest rescaled, the globals' gradients are nearly those of their marginal density.
    marginal = Sample(*(part[:, columns] for part in in_coordinates(rescaling, sample)))
    places = torch.arange(len(columns), device=columns.device)
    return replace(rescaling, among=fit_rescaling(marginal, typical, places[:-1], places, None))
