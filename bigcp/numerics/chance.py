"""What noise alone can do, by which all that goes beyond it is told."""

from math import gamma, pi, sqrt
from statistics import NormalDist

MAD = 1 / NormalDist().inv_cdf(3 / 4)  # a Gaussian's deviation over its median size
MEAN_ROOT = 2 ** (1 / 4) * gamma(3 / 4) / sqrt(pi)  # of the size of a standard normal number
CLEAR = 5.0  # deviations: noise does not reach so far
ALIKE = 1.25  # two measures of one noise level differ by a smaller factor
LOUD = 1.5  # a level that is this many times another is plainly not the same noise
QUIET_SHARE = 0.2  # of a picture's places: so many are taken to show noise alone
