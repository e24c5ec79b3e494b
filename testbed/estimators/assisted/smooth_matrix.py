"""The default estimator with users: a matrix that is smooth across the band, its order chosen by cross-validation.

    f d = M(x) g,    M(x) = sum_p M_p P_p(x)

with Legendre polynomials P across the band, more of them for the diagonal than for the rest. f is left free for each
user, round and subcarrier, so the users' chains and oscillators need no model. Least squares for M and for f alternate.

A few users who stand still can be fitted by a matrix that is wrong for every other user. So a `Form` is judged only by
users that were left out of its fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from testbed.core.arrays import Complex, Index, Mask, Real, divide, power
from testbed.estimators.assisted.sparse import Neighbours, Rows

BUILT_IN = {"users": ["ml"]}

_MOST_STEPS, _SETTLED = 30, 1e-7
_MOST_FOLDS = 4
_SUBCARRIERS_PER_NODE, _FEWEST_NODES, _MOST_NODES = 12, 24, 128
_TERMS = (1, 2, 3, 5, 8, 12, 17, 24)
# More detail has to lower the held-out error by this factor, and is given up after so many tries that do not.
_WORTH_IT, _TRIES = 0.97, 2


@dataclass(frozen=True)
class Form:
    """Antennas within `distance` couple. The diagonal has `own_terms` polynomials, and the rest `coupled_terms`."""

    distance: float = 0.0
    own_terms: int = 1
    coupled_terms: int = 1


@dataclass(frozen=True)
class Exchanges:
    """`uplink` and `downlink` are [node, antenna, round, user], and `place` [node] runs from -1 to 1 across the band.

    The uplink's scale is a sample's weight. What was not heard is 0.
    """

    uplink: Complex
    downlink: Complex
    place: Real

    def of(self, users: Mask) -> "Exchanges":
        return Exchanges(self.uplink[..., users], self.downlink[..., users], self.place)

    def compared(self, matrix: Complex) -> tuple[Complex, Complex]:
        """M g in the links' shape, for `matrix` [node, antenna, antenna]; and f [node, 1, round, user].

        f makes the two sides equally strong, since least squares would shrink both step by step.
        """
        predicted = (matrix @ _samples(self.uplink)).reshape(self.uplink.shape)
        along = np.sum(predicted * self.downlink.conj(), axis=1, keepdims=True)
        size = divide(power(predicted).sum(axis=1, keepdims=True), self._downlink_power)
        return predicted, divide(along, np.abs(along)) * np.sqrt(size)

    @cached_property
    def _downlink_power(self) -> Real:
        return power(self.downlink).sum(axis=1, keepdims=True)

    @cached_property
    def adjoint(self) -> Complex:
        """[node, sample, antenna], of the uplink."""
        return np.ascontiguousarray(_samples(self.uplink).conj().swapaxes(1, 2))

    @cached_property
    def gram(self) -> Complex:
        """[node, antenna, antenna]."""
        return (_samples(self.uplink) @ self.adjoint).conj()


def _samples(links: Complex) -> Complex:
    return links.reshape(*links.shape[:2], -1)


def thinned(subcarriers: int) -> Index:
    """The nodes: enough of the subcarriers, from edge to edge."""
    count = np.clip(subcarriers // _SUBCARRIERS_PER_NODE, _FEWEST_NODES, _MOST_NODES)
    return np.unique(np.linspace(0, subcarriers - 1, count).round().astype(int))


def matrix_at(terms: Complex, place: Real) -> Complex:
    """[place, antenna, antenna] from `terms` [term, antenna, antenna]."""
    return np.tensordot(legvander(place, len(terms) - 1), terms, 1)


@dataclass(frozen=True)
class Fitter:
    """`start` [antenna] is a rough diagonal. Users with the same `owner` [user] are held out together."""

    exchanges: Exchanges
    neighbours: Neighbours
    start: Complex
    owner: Index

    def fit(self, form: Form, exchanges: Exchanges | None = None) -> Complex:
        """The terms [term, antenna, antenna]."""
        links, antennas = exchanges or self.exchanges, len(self.start)
        count = max(form.own_terms, form.coupled_terms)
        basis = legvander(links.place, count - 1)
        wanted = np.where(np.eye(antennas), form.own_terms, form.coupled_terms * self.neighbours.within(form.distance))
        gram = np.tensordot(basis[:, :, None] * basis[:, None], links.gram, (0, 0)).swapaxes(1, 2)
        allowed = np.arange(count)[:, None] < wanted[:, None]
        rows = Rows(gram.reshape(count * antennas, -1), allowed.reshape(antennas, -1))
        matrix: Complex = np.broadcast_to(np.diag(self.start), links.gram.shape)
        for _ in range(_MOST_STEPS):
            cross = np.tensordot(basis, _samples(links.downlink * links.compared(matrix)[1]) @ links.adjoint, (0, 0))
            terms = rows.solve(cross.swapaxes(0, 1).reshape(antennas, -1)).reshape(allowed.shape).swapaxes(0, 1)
            before, matrix = matrix, self.pinned(matrix_at(terms, links.place))
            if power(matrix - before).sum() < _SETTLED * power(matrix).sum():
                break
        return terms

    def pinned(self, matrix: Complex) -> Complex:
        """The data leave one factor of `matrix` [..., antenna, antenna] free. This makes it the same in every fit."""
        common = np.einsum("...ii,i->...", matrix, self.start.conj()) / power(self.start).sum()
        return divide(matrix, common[..., None, None])

    @cached_property
    def folds(self) -> list[tuple[Mask, Exchanges, Exchanges]]:
        """The users that are held out, their links, and the others'."""
        owners, owner = np.unique(self.owner, return_inverse=True)
        fold = (owner if len(owners) > 1 else np.arange(len(owner))) % _MOST_FOLDS
        return [(fold == n, self.exchanges.of(fold == n), self.exchanges.of(fold != n)) for n in np.unique(fold)]

    def held_out(self, form: Form) -> Real:
        """[antenna, user], the energy of f d - M g, with M fitted to the other users."""
        error = np.zeros((len(self.start), len(self.owner)))
        for users, tested, fitted in self.folds:
            predicted, factor = tested.compared(self.pinned(matrix_at(self.fit(form, fitted), tested.place)))
            error[:, users] = power(factor * tested.downlink - predicted).sum(axis=(0, 2))
        # Fitting f absorbs one antenna's degrees of freedom.
        live = int(np.count_nonzero(self.start))
        return error * live / max(live - 1, 1)

    def chosen(self, distances: Sequence[float]) -> Form:
        """The simplest form that predicts held-out users about as well as any."""
        terms = [count for count in _TERMS if count <= min(2.5 * np.sqrt(nodes := len(self.exchanges.place)), nodes)]
        scores: dict[Form, float] = {}

        def best_of(forms: Sequence[Form]) -> Form:
            best = forms[0]
            for place, form in enumerate(forms):
                if place > forms.index(best) + _TRIES:
                    break
                if form not in scores:
                    scores[form] = float(self.held_out(form).sum())
                best = form if scores[form] < _WORTH_IT * scores[best] else best
            return best

        # Antennas' delays are known only roughly at first, so the search begins with a slope.
        form = Form(distances[0], own_terms=terms[:2][-1])
        for _ in range(2):
            form = best_of([replace(form, distance=distance) for distance in distances])
            form = best_of([replace(form, own_terms=count) for count in terms])
            form = best_of([replace(form, coupled_terms=count) for count in terms[: 6 if form.distance else 1]])
        return form
