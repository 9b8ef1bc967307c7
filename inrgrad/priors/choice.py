"""What may be given as a prior: penalties, a denoiser, or a list of them."""

from typing import Any, NamedTuple

from .interface import Prior, Weighted
from .learned import LearnedPrior
from .probe import Several, require_prior


class SortedPriors(NamedTuple):
    penalty: Prior | None
    weight: float  # of the penalty
    denoiser: Any  # a `LearnedPrior`, a function or `None`


def sorted_priors(prior: Any) -> SortedPriors:
    given = list(prior) if isinstance(prior, list | tuple) else [] if prior is None else [prior]
    for item in given:
        if isinstance(item, type):
            raise TypeError(f"prior must be an instance, got the class; pass {item.__name__}()")
    penalties = [item for item in given if not _is_denoiser(item)]
    denoiser, *others = [item for item in given if _is_denoiser(item)] or [None]
    if others:
        raise ValueError("a list of priors may hold only one denoiser; chain them in a function")
    penalty = Several.of(penalties) if len(penalties) > 1 else next(iter(penalties), None)
    weight = 1.0
    while isinstance(penalty, Weighted):
        weight, penalty = weight * penalty.weight, penalty.prior
    if penalties:
        require_prior(penalty)
    return SortedPriors(penalty, weight, denoiser)


def _is_denoiser(prior: object) -> bool:
    return isinstance(prior, LearnedPrior) or (callable(prior) and not isinstance(prior, Prior))
