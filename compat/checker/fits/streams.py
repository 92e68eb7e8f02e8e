"""Random numbers that are a fixed function of a key, on every machine and in every version.

They come from SHAKE-256, so none of them is shared with a generator of NumPy's that a user may
have drawn the data from.

The key of a fit is its seed and ω, measured in standard deviations or in counts, so that it does
not depend on the units.
"""

import hashlib

import numpy as np
from scipy.special import ndtri

from compat.checker.fits.claim import Measurement
from compat.checker.intervals import Floats

#: The pilot of Gaussian data is ω + RATIO·ζ, for fresh noise ζ. It holds a tenth of the
#: information, and is independent of the tested ω − ζ/RATIO.
RATIO = 3.0
#: The key of a split resolves so many steps in a standard deviation, or in a count.
STEPS = 2.0**20
#: An event joins the pilot if it wins so many tosses of a coin.
TOSSES = 4
PILOT_SHARE = 0.5**TOSSES
#: Past so many coins, the number of heads comes from an expansion that errs by under 1e-8.
COINS = 4096


def split_key(measurement: Measurement, unit: Floats | float = 1.0) -> bytes:
    """The key of the split. With the seed alone, every observation would be split alike.

    The data enter in fine steps of a `unit`, so that the key does not depend on how they are
    written. Before version 4 they entered as they were.
    """
    text, data = f"compat split {measurement.seed} ", recorded(measurement)
    if measurement.version >= 4:
        text, data = f"{text}in steps", np.rint(data / unit * STEPS) + 0.0
    return hashlib.sha256(text.encode() + data.astype("<f8").tobytes()).digest()


def recorded(measurement: Measurement) -> Floats:
    """The observation, followed by the counts of any run without the source."""
    off = measurement.off_counts
    return measurement.omega if off is None else np.r_[measurement.omega, off]


def normals(key: bytes, count: int) -> Floats:
    """Independent standard normal numbers."""
    words = np.frombuffer(hashlib.shake_256(key).digest(8 * count), "<u8")
    return np.asarray(ndtri(((words >> 12) + 0.5) / 2.0**52))


def pilot_counts(key: bytes, counts: Floats) -> Floats:
    """How many events of each channel join the pilot, each on its own with `PILOT_SHARE`."""
    for toss in range(TOSSES):
        counts = heads(key + bytes([toss]), np.floor(counts))
    return counts


def heads(key: bytes, coins: Floats) -> Floats:
    """For each number of fair coins, how many show heads."""
    z = normals(key, len(coins))
    z = z - (z**3 - z) / (12 * np.maximum(coins, 1))  # Cornish and Fisher's, on a lattice
    counted = np.floor((coins + np.sqrt(coins) * z + 1) / 2)
    for k in np.flatnonzero(coins <= COINS).tolist():
        size = int(coins[k])
        bits = hashlib.shake_256(key + k.to_bytes(8, "little")).digest(size // 8 + 1)
        counted[k] = (int.from_bytes(bits, "little") % (1 << size)).bit_count()
    return np.asarray(counted)
