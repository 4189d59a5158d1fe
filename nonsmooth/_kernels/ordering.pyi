from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

def minimum_degree(
    starts: NDArray[np.intp], indices: NDArray[np.intp], pause: Callable[[], None]
) -> NDArray[np.intp]: ...
