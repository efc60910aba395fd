"""The Cholesky factor of a state-space model, as its Kalman filter.

With innovations ε, the predicted state follows xⱼ₊₁ = φxⱼ + Kεⱼ, and yⱼ = u'xⱼ + sεⱼ. That
is multiplication by C. Solving for ε gives the same recursion with F = φ − Ku'/s.
"""

from functools import cached_property

import numpy as np

from jmcm.core.memory import Demand, check_memory
from jmcm.core.stacks import one_by_one, side_by_side
from jmcm.core.triangular import diagonal, embed_diagonal
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.serial.system import StateSpace, System
from jmcm.structures.tangents import ImplicitTangents
from jmcm.typing import Array


def recur(steps: Array, inputs: Array, right: Array | None = None) -> Array:
    """Run xⱼ₊₁ = stepⱼ xⱼ rightⱼ + inputⱼ from zero, along the first axis."""
    states = np.zeros(inputs.shape)
    multiply = np.multiply if steps.shape[-1] == 1 else np.matmul
    for j in range(len(inputs) - 1):
        moved = multiply(steps[j], states[j])
        np.add(
            moved if right is None else multiply(moved, right[j]),
            inputs[j],
            states[j + 1],
        )
    return states


def recur_back(steps: Array, inputs: Array, right: Array | None = None) -> Array:
    """Run the transposed recursion from the end. Row j gets the state that follows it."""
    return recur(
        steps.mT[::-1], inputs[::-1], None if right is None else right.mT[::-1]
    )[::-1]


class Kalman(Cholesky):
    """C, without any m × m matrix.

    Attributes
    ----------
    uncertainty : (m, P, r, r) ndarray
        The covariance of the states, given the earlier rows.
    reach, gain : (m, P, r, 1) ndarray
        u/s and K.
    decay, feedback : (m, P, r, r) ndarray
        φ and F.
    """

    def __init__(self, model: StateSpace, n_sharing: int) -> None:
        self.model, self.n_sharing = model, n_sharing
        loadings, decays, noise, states = model.system
        both = decays[..., None] * decays[..., None, :]
        fresh, column = states * (1 - both), loadings[..., None]
        uncertainty, noise = np.empty(both.shape), noise[..., None, None]
        uncertainty[0] = states
        for j in range(len(both) - 1):
            shared = uncertainty[j] @ column[j]
            left = uncertainty[j] - shared * shared.mT / (
                column[j].mT @ shared + noise[j]
            )
            np.add(both[j] * left, fresh[j], uncertainty[j + 1])
        variance = column.mT @ uncertainty @ column + noise
        if not (variance > 0).all():
            raise np.linalg.LinAlgError("The covariance is not positive definite.")

        self.uncertainty, self.sd = uncertainty, np.sqrt(variance)
        self.log_sd, self.reach = np.log(self.sd[..., 0, 0].T), column / self.sd
        self.gain = decays[..., None] * (uncertainty @ self.reach)
        self.decay = embed_diagonal(decays)
        self.feedback = self.decay - self.gain * self.reach.mT

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return self.colour(self._identity())

    @cached_property
    def whitener(self) -> Array:
        return self.whiten(self._identity())

    def whiten(self, values: Array) -> Array:
        scaled = as_series(values) / self.sd
        return as_stack(
            scaled - self.reach.mT @ recur(self.feedback, self.gain * scaled)
        )

    def whiten_each(self, stack: Array) -> Array:
        return one_by_one(self.whiten(side_by_side(stack)), stack.shape)

    def whiten_transposed(self, values: Array) -> Array:
        return self._backward(as_series(values))[0]

    def colour(self, values: Array) -> Array:
        rows = as_series(values)
        return as_stack(
            self.sd * (rows + self.reach.mT @ recur(self.decay, self.gain * rows))
        )

    def colour_transposed(self, values: Array) -> Array:
        rows = self.sd * as_series(values)
        return as_stack(rows + self.gain.mT @ recur_back(self.decay, self.reach * rows))

    def variances(self) -> Array:
        loadings, _, noise, states = self.model.system
        return np.einsum("jpr,prs,jps->pj", loadings, states, loadings) + noise.T

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        rows = as_series(whitened)
        dual, later = self._backward(rows)
        return dual, self.model.pull_back(self._in_system(rows, later))

    def tangents(self) -> "KalmanTangents":
        return KalmanTangents(self)

    def _backward(self, rows: Array) -> tuple[Array, Array]:
        """Multiply by C'⁻¹, and give the states of that recursion too."""
        later = recur_back(self.feedback, self.reach * rows)
        return as_stack((rows - self.gain.mT @ later) / self.sd), later

    def _in_system(self, rows: Array, later: Array) -> System:
        """Differentiate in the system's own arrays: `KalmanTangents` run in reverse.

        That takes one recursion, and not one for each parameter and column.
        """
        reach, gain, feedback = self.reach, self.gain, self.feedback
        decays, states = self.model.system.decays[..., None], self.model.system.states
        shared = self.uncertainty @ reach
        left = self.uncertainty - shared * shared.mT
        state = recur(self.decay, gain * rows)

        on_state, on_innovation = later @ state.mT, later @ rows.mT
        in_log_sd = rows @ rows.mT - self.n_sharing - 2 * gain.mT @ on_innovation
        half = (decays * on_innovation + reach * in_log_sd / 2) * reach.mT / 2
        in_uncertainty = half + half.mT
        ahead = recur_back(feedback, in_uncertainty, feedback.mT)

        in_reach = state @ rows.mT - on_state.mT @ gain + shared * in_log_sd
        in_reach += self.uncertainty @ (decays * on_innovation)
        in_reach -= 2 * left @ (decays * (ahead @ gain))
        in_decays = on_innovation * shared + 2 * (ahead * (left - states)) @ decays
        in_states = feedback.mT @ ahead @ feedback - decays * decays.mT * ahead
        return System(
            loadings=(in_reach / self.sd)[..., 0],
            decays=in_decays[..., 0] + diagonal(on_state),
            noise=((in_log_sd / 2 + gain.mT @ ahead @ gain) / self.sd**2)[..., 0, 0],
            states=(in_states + in_uncertainty).sum(axis=0),
        )

    def _identity(self) -> Array:
        n_patterns, size = self.log_sd.shape
        demand = Demand.of(8 * n_patterns * size**2 * (4 + self.decay.shape[-1]))
        check_memory(
            [demand], f"covariance matrices of {size:,} rows", "Thin the visits."
        )
        return np.broadcast_to(np.eye(size), (n_patterns, size, size))


class KalmanTangents(ImplicitTangents):
    """The filter's derivatives, with the parameters on the second axis.

    For given responses the predicted state changes by δxⱼ₊₁ = Fδxⱼ + Exⱼ + gεⱼ, and then
    (Bε)ⱼ = (u'δxⱼ + δu'xⱼ)/s + τεⱼ, where τ is the change in log s.
    """

    def __init__(self, kalman: Kalman) -> None:
        self.kalman = kalman
        (_, decays, _, states), slopes = kalman.model.system, kalman.model.slopes
        uncertainty, reach, sd, gain, feedback = (
            each[:, None]
            for each in (
                kalman.uncertainty,
                kalman.reach,
                kalman.sd,
                kalman.gain,
                kalman.feedback,
            )
        )
        decays, in_decays = decays[:, None, ..., None], slopes.decays[..., None]
        in_reach, in_noise = (
            slopes.loadings[..., None] / sd,
            slopes.noise[..., None, None] / sd**2,
        )
        shared = uncertainty @ reach
        left = uncertainty - shared * shared.mT

        # The change in the uncertainty follows the filter too. It is kept less δΩ.
        half = in_decays * decays.mT * (left - states) + gain * gain.mT * in_noise / 2
        half -= gain * (decays * (left @ in_reach)).mT
        source = half + half.mT - decays * decays.mT * slopes.states
        source += feedback @ slopes.states @ feedback.mT
        moved = (recur(feedback, source, feedback.mT) + slopes.states) @ reach

        self.in_log_sd = (reach.mT @ moved + in_noise) / 2 + in_reach.mT @ shared
        self.in_reach = in_reach
        self.on_state = embed_diagonal(slopes.decays) - gain * in_reach.mT
        self.on_innovation = in_decays * shared + decays * (
            moved + uncertainty @ in_reach
        )
        self.on_innovation -= 2 * gain * self.in_log_sd

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        return self.times(self.kalman.whiten(self.kalman.root))

    def diagonal(self) -> Array:
        return self.in_log_sd[..., 0, 0].transpose(1, 2, 0)

    def times(self, values: Array) -> Array:
        kalman, rows = self.kalman, as_series(values)
        state, rows = recur(kalman.decay, kalman.gain * rows)[:, None], rows[:, None]
        inputs = self.on_state @ state + self.on_innovation * rows
        products = kalman.reach.mT[:, None] @ recur(kalman.feedback[:, None], inputs)
        return as_stack(products + self.in_reach.mT @ state + self.in_log_sd * rows)

    def moved(self, columns: Array) -> Array:
        values, kalman = side_by_side(columns), self.kalman
        rows = as_series(values)
        later, rows = (
            recur_back(kalman.feedback, kalman.reach * rows)[:, None],
            rows[:, None],
        )
        inputs = self.in_reach * rows + self.on_state.mT @ later
        transposed = kalman.gain.mT[:, None] @ recur_back(kalman.decay[:, None], inputs)
        transposed += self.on_innovation.mT @ later + self.in_log_sd * rows
        return one_by_one(self.times(values) + as_stack(transposed), columns.shape)

    def quadratic(self, columns: Array) -> Array:
        products = one_by_one(self.times(side_by_side(columns)), columns.shape)
        return np.einsum("acpjs,cpjs->aps", products, columns)

    def each_information(self) -> Array:
        return self._each_information

    @cached_property
    def _each_information(self) -> Array:
        """Sum the covariances of Bε, by way of those of x and δx."""
        kalman = self.kalman
        reach, gain, decay, feedback = (
            each[:, None]
            for each in (kalman.reach, kalman.gain, kalman.decay, kalman.feedback)
        )
        explained = (kalman.model.system.states - kalman.uncertainty)[:, None]  # of x
        source = self.on_state @ explained @ decay + self.on_innovation * gain.mT
        crossed = recur(feedback, source, decay)  # of δx with x
        # This is what a change δx in the state adds at the later rows.
        ahead = recur_back(feedback, reach * reach.mT, feedback.mT)

        def inner(left: Array, right: Array) -> Array:
            flat = (
                x.transpose(2, 1, 0, 3, 4).reshape(*x.shape[2:0:-1], -1)
                for x in (left, right)
            )
            return next(flat) @ next(flat).mT

        half = inner(
            ahead @ (feedback @ crossed + self.on_state @ explained / 2), self.on_state
        )
        half += inner(ahead @ self.on_innovation / 2, self.on_innovation)
        half += inner(crossed.mT @ reach + explained @ self.in_reach / 2, self.in_reach)
        half += inner(self.in_log_sd, self.in_log_sd)
        return half + half.mT


def as_series(values: Array) -> Array:
    """Turn (P, m, S) values into (m, P, 1, S)."""
    return np.ascontiguousarray(values.swapaxes(0, 1))[:, :, None]


def as_stack(rows: Array) -> Array:
    """Turn (m, ..., P, 1, S) rows into (..., P, m, S)."""
    return np.moveaxis(rows[..., 0, :], 0, -2)
