"""What the quadratic problems on a ball share."""

from harness.problem import BallReferee
from peers.lanczos import lanczos

TIGHT_RTOL = 1e-14
"""A peer that is given the multiplier can certify only if it has nearly all its digits."""


def quadratic_referee(product, linear, radius, constant=0.0):
    def value_and_gradient(x):
        image = product(x)
        return x @ (image / 2 + linear) + constant, image + linear

    return BallReferee(value_and_gradient, len(linear), radius)


def convex_reference(referee, product, linear):
    return referee.reference(lanczos(product, linear, referee.radius, TIGHT_RTOL).x)
