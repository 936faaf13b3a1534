"""What a row of numbers shows about itself: an axis, a curve, or values in no order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.curves.scatter import dispersion
from labctl.detector import Array
from labctl.files.screen import OVERLOAD, is_sorted

# So many numbers settle any of these questions, however long the file is.
_ENOUGH = 1 << 16


def is_counts(numbers: NDArray[Any]) -> bool:
    numbers = np.asarray(numbers, float)
    return bool(np.all((numbers >= 0) & (numbers <= 2**53) & (numbers == np.rint(numbers))))


def is_axis(numbers: NDArray[Any]) -> bool:
    """Whether they rise in even steps, as far as the digits that were saved can show."""
    if len(numbers) < 3 or not np.all(np.abs(numbers := numbers.astype(float)) < OVERLOAD):
        return False
    steps, span = np.diff(numbers), numbers[-1] - numbers[0]
    if span <= 0 or steps.min() < 0:
        return False
    if np.ptp(steps) < 0.3 * steps.mean():
        return True
    # Rounding gives steps of two sizes, and never lets the numbers stray from their line.
    off_line = np.abs(numbers - np.linspace(numbers[0], numbers[-1], len(numbers))).max()
    fine = steps.min() == 0 or steps.max() < 2.5 * steps.mean()
    return bool(fine and off_line <= steps.max() < span / 7)


def follows_curve(numbers: NDArray[Any]) -> bool:
    """Whether neighbours are alike, as in a trace or a histogram. Pulses are independent."""
    numbers = numbers[:_ENOUGH].astype(float)
    numbers = numbers[np.abs(numbers) < OVERLOAD]
    # Copies of one reading, and values that were sorted, are alike too.
    numbers = numbers[np.diff(numbers, prepend=np.inf) != 0]
    if len(numbers) < 12 or is_sorted(numbers):
        return False
    # Further apart, a change of the light would make pulses differ as well.
    reach = max(len(numbers) // 50, min(len(numbers) // 4, 16))
    lags = [lag for lag in (1, 3, 8, 16, 64, 256) if lag <= reach]
    near, *far = (np.mean(np.square(numbers[lag:] - numbers[:-lag])) for lag in lags)
    # A few numbers can seem alike by chance.
    return bool(near < (0.5 if len(numbers) > 200 else 0.3) * max(far))


def is_spectrum(numbers: Array) -> bool:
    """Whether they are counts on a curve, which they miss by about their square root."""
    if not (is_counts(numbers[:_ENOUGH]) and follows_curve(numbers)):
        return False
    # A digitiser's noise is the same at every level, and mostly far less than that.
    return 0.5 < dispersion(numbers[:_ENOUGH])[0] < 3 and numbers.min() < 0.2 * numbers.max()
