"""Total least squares for the array's matrix and the users' together (Petermann et al., 2013).

With one direction's links in a [antenna, user] and the other's in b, each sample gives X a = b C. The entries of X and
C that may differ from 0 make up one vector c, the equations are E c = 0, and the answer is the unit vector that
makes E c smallest. It has one free complex scale.
"""

import numpy as np

from testbed.core.arrays import Complex, Mask

_CG_STEPS = 50
_SETTLED = 1e-10


class Equations:
    """`array_mask` [antenna, antenna] and `user_mask` [user, user] have the unknown entries of X and of C.

    Only triangular factors are kept, so adding a round costs the same however many came before. There is one for each
    antenna, because its equations hold only its own row of X, and C.
    """

    def __init__(self, array_mask: Mask, user_mask: Mask) -> None:
        self._array_mask, self._user_mask = array_mask, user_mask
        count = array_mask.sum(axis=1)
        self._own = np.argsort(~array_mask, axis=1, kind="stable")[:, : count.max()]
        self._used = np.arange(count.max()) < count[:, None]
        self._factors: Complex | None = None

    def add(self, a: Complex, b: Complex, fade: float = 1.0) -> None:
        """Both are [batch, sample, antenna, user]. What came before keeps `fade` of its weight in ||E c||^2."""
        batch, samples, antennas, users = a.shape
        through, of_user = np.nonzero(self._user_mask)
        of_array = (a[:, :, self._own] * self._used[..., None]).swapaxes(3, 4)
        of_users = -b[:, :, :, None, through] * (np.arange(users)[:, None] == of_user)
        rows = np.concatenate([of_array, of_users], axis=4).swapaxes(1, 2).reshape(batch, antennas, samples * users, -1)
        # Zeros at first, so that the factors are square even while there are too few equations.
        before = np.zeros((batch, antennas, rows.shape[3], rows.shape[3])) if self._factors is None else self._factors
        self._factors = _upper(np.concatenate([np.sqrt(fade) * before, rows], axis=2))

    def solve(self, solver: str, start: Complex | None = None) -> tuple[Complex, Complex]:
        """X [batch, antenna, antenna] and C [batch, user, user], by `tls`, `tls-cg` or `tls-qr`.

        `tls-cg` begins at c = `start` [batch, unknown], which is X and then C row by row, or else at X = C = I.
        """
        triangle, masks = self._triangle(), (self._array_mask, self._user_mask)
        if solver == "tls-cg":
            ideal = np.concatenate([np.eye(len(mask), dtype=np.complex128)[mask] for mask in masks])
            vector = _by_conjugate_gradients(triangle, ideal if start is None else start)
        else:
            vector = {"tls": _by_svd, "tls-qr": _by_second_qr}[solver](triangle)
        of_array, of_users = (np.zeros((len(vector), *mask.shape), dtype=np.complex128) for mask in masks)
        of_array[:, masks[0]], of_users[:, masks[1]] = np.split(vector, [masks[0].sum()], axis=1)
        return of_array, of_users

    def _triangle(self) -> Complex:
        """R [batch, unknown, unknown] of E = Q R."""
        if self._factors is None:
            raise ValueError("no equations were added")
        (batch, antennas, size, _), (antenna, place) = self._factors.shape, np.nonzero(self._used)
        width = self._used.shape[1]
        rows = np.zeros((batch, antennas, size, len(antenna) + size - width), dtype=np.complex128)
        rows[:, antenna, :, np.arange(len(antenna))] = self._factors[:, antenna, :, place]
        rows[..., len(antenna) :] = self._factors[..., width:]
        return _upper(rows.reshape(batch, antennas * size, -1))


def _upper(rows: Complex) -> Complex:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _by_svd(triangle: Complex) -> Complex:
    return np.linalg.svd(triangle)[2][:, -1].conj()


def _by_second_qr(triangle: Complex) -> Complex:
    """The last column of Q in R^H = Q L^H. It satisfies every row of R but the last, so it is near the SVD's answer."""
    return np.linalg.qr(triangle.conj().swapaxes(1, 2))[0][:, :, -1]


def _by_conjugate_gradients(triangle: Complex, start: Complex) -> Complex:
    """Lowers c^H E^H E c / c^H c. Each step takes the best c that the last two and the gradient span."""
    gram = triangle.conj().swapaxes(1, 2) @ triangle
    vector = np.broadcast_to(start / np.linalg.norm(start, axis=-1, keepdims=True), gram.shape[:2])[..., None]
    before, quotient = vector[:, :, :0], np.full(len(gram), np.inf)
    for _ in range(_CG_STEPS):
        basis = np.linalg.qr(np.concatenate([vector, gram @ vector, before], axis=2))[0]
        values, vectors = np.linalg.eigh(basis.conj().swapaxes(1, 2) @ gram @ basis)
        before, vector = vector, basis @ vectors[:, :, :1]
        if np.all(quotient - values[:, 0] <= _SETTLED * np.abs(values[:, 0])):
            break
        quotient = values[:, 0]
    return vector[:, :, 0]
