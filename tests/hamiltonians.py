"""Quantum plants, and their propagators by SciPy."""

import numpy as np
from scipy.linalg import expm

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
HADAMARD, CNOT = (X + Z) / np.sqrt(2), np.eye(4)[[0, 1, 3, 2]]


def on(qubits, first, matrix):
    """The matrix on some neighbours among so many qubits."""
    return np.kron(np.kron(np.eye(2**first), matrix), np.eye(2 ** (qubits - first) // len(matrix)))


def qubit(w):
    return w * Z, [X, Y]


def chain(qubits, coupling):
    drives = [on(qubits, k, axis) for k in range(qubits) for axis in (X, Y)]
    return sum(on(qubits, k, coupling) for k in range(qubits - 1)), drives


def pair(j):
    return chain(2, j * np.kron(Z, Z))


def transmon(gain):
    """Three levels in rad/ns, with an anharmonicity of -300 MHz."""
    a = np.diag(np.sqrt([1, 2]), 1)
    return np.diag([0, 0, -0.6 * np.pi]), [gain * (a + a.T) / 2, gain * 0.5j * (a.T - a)]


def propagator(plant, u, steps, taken=None):
    """Under an input of so many held steps, after all or some of them."""
    (drift, controls), dt = plant, u.breakpoints[-1] / steps
    total = np.eye(len(drift))
    for sample in u((np.arange(steps) + 0.5) * dt).T[:taken]:
        total = expm(-1j * dt * (drift + np.tensordot(sample, controls, 1))) @ total
    return total


def distance(plant, u, steps, target):
    wanted = np.reshape(target, (len(target), -1))
    overlap = np.vdot(wanted, propagator(plant, u, steps)[: len(wanted), : wanted.shape[1]])
    return np.sqrt(2 - 2 * abs(overlap) / wanted.shape[1])
