"""An estimator of one's own: least squares with one antenna's coefficient fixed at 1."""

import numpy as np
from numpy.typing import NDArray

import testbed


def least_squares(soundings: testbed.Soundings) -> NDArray[np.complex128]:
    """t/r as [antenna, subcarrier], from minimising the sum of |f_i y_ij - f_j y_ji|^2 over links and rounds."""
    h = np.nan_to_num(soundings.h).astype(np.complex128).transpose(3, 0, 1, 2)  # [subcarrier, round, rx, tx]
    eye = np.eye(len(soundings.antenna))
    y = h * (h.swapaxes(2, 3) != 0) * (1 - eye)  # Only links that were measured both ways.
    y /= np.abs(y).max()

    # The cost is f^H A f, with one matrix A [antenna, antenna] for each subcarrier.
    energy = np.sum(np.abs(y) ** 2, axis=(1, 3))
    a = energy[:, :, None] * eye - np.sum(y.conj() * y.swapaxes(2, 3), axis=1)

    # Fix the antenna that hears best. The small ridge keeps A invertible when an antenna has no link.
    fixed = energy.sum(axis=0).argmax()
    a[:, fixed] = eye[fixed]
    f = np.linalg.solve(a + 1e-12 * eye, eye[None, :, fixed, None])
    return np.asarray(f[:, :, 0].T, dtype=np.complex128)


if __name__ == "__main__":
    testbed.check_estimator(least_squares)
    calibration = testbed.estimate(testbed.SimulatedArray(seed=1, rounds=1).soundings, least_squares)
    print(calibration.status)
