"""The compiled active-set solver for ``|y - Xb|^2 / 2 + sum_k penalty_k |b_k|``.

It keeps a Cholesky factor of the active columns' Gram matrix and takes exact steps, so strong
correlation does not slow it as it does coordinate descent. A solution is accepted only after a
freshly computed gradient meets the KKT conditions. Columns and responses have about unit length.

All kernels share this file because numba's disk cache does not notice edits to other files.
They use plain loops, which compile many times faster than array expressions.
"""

import numpy as np
from numpy.typing import NDArray

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.compile import inner, kernel

TOLERANCE = 1e-11  # of the KKT conditions; a little above rounding
_MIN_PIVOT = 1e-14  # rounding
_ENTRANTS = 24  # violators tried between two full gradients
_CANDIDATES = 48  # new members of a working set, beyond as many as are active


@inner
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@inner
def _subtract_rows(rows: Floats, which: Ints, coef: Floats, size: int, out: Floats) -> None:
    """Do ``out -= coef @ rows[which]``, four rows to a pass."""
    whole = size - size % 4
    for a in range(0, whole, 4):
        r0, r1, r2, r3 = which[a], which[a + 1], which[a + 2], which[a + 3]
        c0, c1, c2, c3 = coef[a], coef[a + 1], coef[a + 2], coef[a + 3]
        for i in range(len(out)):
            out[i] -= c0 * rows[r0, i] + c1 * rows[r1, i] + c2 * rows[r2, i] + c3 * rows[r3, i]
    for a in range(whole, size):
        r0, c0 = which[a], coef[a]
        for i in range(len(out)):
            out[i] -= c0 * rows[r0, i]


@inner
def _forward(chol: Floats, vector: Floats, size: int) -> None:
    for i in range(size):
        total = 0.0
        for k in range(i):
            total += chol[i, k] * vector[k]
        vector[i] = (vector[i] - total) / chol[i, i]


@inner
def _backward(chol: Floats, vector: Floats, size: int) -> None:
    for done in range(size):
        i = size - 1 - done
        value = vector[i] / chol[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= value * chol[i, k]


@inner
def _extend(gram: Floats, active: Ints, chol: Floats, size: int, k: int) -> float:
    """Write column k's row of the Cholesky factor, and return its squared pivot."""
    row = chol[size]
    for a in range(size):
        row[a] = gram[k, active[a]]
    _forward(chol, row, size)
    pivot = gram[k, k] - _dot(row, row, size)
    # A dependent column gets a tiny pivot: its long step then pushes another column out.
    if pivot < _MIN_PIVOT:
        pivot = _MIN_PIVOT
    row[size] = np.sqrt(pivot)
    return pivot


@inner
def _remove(active: Ints, coef: Floats, chol: Floats, work: Floats, size: int, gone: int) -> None:
    """Delete one active column, and restore the triangular factor by Givens rotations."""
    for i in range(gone, size - 1):
        active[i], coef[i] = active[i + 1], coef[i + 1]
        work[0, i], work[1, i] = work[0, i + 1], work[1, i + 1]
        for k in range(gone):
            chol[i, k] = chol[i + 1, k]
        carry = chol[i + 1, gone]
        for k in range(gone, i):
            entry = chol[i + 1, k + 1]
            chol[i, k] = work[3, k] * carry + work[4, k] * entry
            carry = work[3, k] * entry - work[4, k] * carry
        entry = chol[i + 1, i + 1]
        length = np.sqrt(carry * carry + entry * entry)
        work[3, i], work[4, i] = carry / length, entry / length
        chol[i, i] = length


@inner
def _advance(coef: Floats, work: Floats, size: int, length: float) -> tuple[float, int]:
    """Move along the step until a coefficient reaches zero; return how far, and which."""
    blocker = -1
    for a in range(size):
        if work[0, a] * work[2, a] < 0.0 and -coef[a] / work[2, a] < length:
            length, blocker = -coef[a] / work[2, a], a
    for a in range(size):
        coef[a] += length * work[2, a]
    return length, blocker


@inner
def _rank(pressures: Floats, items: Ints, count: int, room: int, pressure: float, item: int) -> int:
    """Insert into a descending list of at most `room` entries, and return its new length."""
    if count == room:
        if pressure <= pressures[count - 1]:
            return count
        count -= 1
    at = count
    while at > 0 and pressures[at - 1] < pressure:
        pressures[at], items[at] = pressures[at - 1], items[at - 1]
        at -= 1
    pressures[at], items[at] = pressure, item
    return count + 1


@inner
def _solve(
    gram: Floats,
    target: Floats,
    penalty: Floats,
    gradient: Floats,
    active: Ints,
    coef: Floats,
    chol: Floats,
    work: Floats,
    size: int,
    rounds: int,
) -> tuple[int, bool]:
    """Solve one lasso in place from a warm start; return the support size and whether it converged.

    `target` is X'y, and `gradient` is X'(y - Xb) on entry and on exit. The rows of `work` are
    the active signs, the active KKT errors, the step, and the cosines and sines of `_remove`.
    """
    pressures = np.empty(_ENTRANTS)
    entrants = np.empty(_ENTRANTS, np.intp)
    step = work[2]
    for _ in range(rounds):
        tolerance = TOLERANCE
        for a in range(size):
            tolerance += TOLERANCE * abs(coef[a])
        stationary = True
        for a in range(size):
            k = active[a]
            work[1, a] = gradient[k] - penalty[k] * work[0, a]
            stationary &= abs(work[1, a]) <= tolerance
            gradient[k] = 0.0  # hides the active columns from the scan
        count: int = np.intp(0)  # type: ignore[assignment]  # a literal 0 compiles `_rank` twice
        for k in range(len(target)):
            excess = abs(gradient[k]) - penalty[k]
            if excess > tolerance:
                count = _rank(pressures, entrants, count, len(pressures), excess, k)
        if stationary and count == 0:
            for a in range(size):
                gradient[active[a]] = work[1, a] + penalty[active[a]] * work[0, a]
            return size, True

        while not stationary:
            for a in range(size):
                step[a] = work[1, a]
            _forward(chol, step, size)
            _backward(chol, step, size)
            moved, blocker = _advance(coef, work, size, 1.0)
            stationary = blocker < 0
            if not stationary:
                for a in range(size):
                    work[1, a] *= 1.0 - moved
                _remove(active, coef, chol, work, size, blocker)
                size -= 1

        for e in range(count):
            k = entrants[e]
            slope = target[k]
            for a in range(size):
                slope -= gram[k, active[a]] * coef[a]
            excess = abs(slope) - penalty[k]
            if excess <= tolerance or size == len(active):
                continue
            sign = 1.0 if slope > 0.0 else -1.0
            grown = 0.0
            # Grow b_k while the active columns stay stationary, dropping any that reach zero.
            while True:
                pivot = _extend(gram, active, chol, size, k)
                for a in range(size):
                    step[a] = -sign * chol[size, a]
                _backward(chol, step, size)
                moved, blocker = _advance(coef, work, size, excess / pivot)
                grown += moved
                if blocker < 0:
                    break
                excess -= moved * pivot
                _remove(active, coef, chol, work, size, blocker)
                size -= 1
            active[size], coef[size], work[0, size] = k, sign * grown, sign
            size += 1

        for k in range(len(target)):
            gradient[k] = target[k]
        _subtract_rows(gram, active, coef, size, gradient)
    return size, False


@inner
def _resume(
    gram: Floats,
    target: Floats,
    gradient: Floats,
    active: Ints,
    coef: Floats,
    chol: Floats,
    work: Floats,
    size: int,
) -> None:
    """Rebuild the factor, the signs and the gradient of a warm start."""
    for a in range(size):
        _extend(gram, active, chol, a, active[a])
        work[0, a] = 1.0 if coef[a] > 0.0 else -1.0
    for k in range(len(target)):
        gradient[k] = target[k]
    _subtract_rows(gram, active, coef, size, gradient)


@kernel
def solve_paths(
    gram: Floats,
    targets: Floats,
    weights: Floats,
    penalties: Floats,
    sizes: Ints,
    active: Ints,
    coef: Floats,
    products: Floats,
    converged: Bools,
    rounds: int,
    chol: Floats,
    work: Floats,
    gradient: Floats,
    continued: bool,
) -> None:
    """Solve a sequence of penalties for each of several responses that share a Gram matrix.

    Response b has X'y in ``targets[b]`` and the penalty weights ``weights[b]``. Its solution at
    ``penalties[l, b]`` goes to ``sizes``, ``active`` and ``coef`` at ``[l + 1, b]``; the warm start
    is at ``[0, b]``. ``products[l, b]`` gets b'X'y and b'X'(y - Xb). If `continued`, there is one
    response, and `chol`, `work` and `gradient` are still those of its warm start.
    """
    penalty = np.empty(len(gram))
    for b in range(len(targets)):
        target, size = targets[b], sizes[0, b]
        if not continued:
            _resume(gram, target, gradient, active[0, b], coef[0, b], chol, work, size)
        for step in range(len(penalties)):
            support, values = active[step + 1, b], coef[step + 1, b]
            for a in range(size):
                support[a], values[a] = active[step, b, a], coef[step, b, a]
            level = penalties[step, b]
            for k in range(len(gram)):
                penalty[k] = level * weights[b, k]
            size, converged[step, b] = _solve(
                gram, target, penalty, gradient, support, values, chol, work, size, rounds
            )
            sizes[step + 1, b] = size
            explained = shrunk = 0.0
            for a in range(size):
                explained += values[a] * target[support[a]]
                shrunk += values[a] * gradient[support[a]]
            products[step, b, 0], products[step, b, 1] = explained, shrunk


@inner
def _small_gram(columns: Floats, members: Ints, count: int, out: Floats) -> None:
    """Fill in the Gram matrix of a working set, in 3 x 3 tiles that stay in registers."""
    last = count - 1
    for a in range(0, count, 3):
        a1, a2 = (a + 1 if a < last else last), (a + 2 if a + 1 < last else last)
        u0, u1, u2 = members[a], members[a1], members[a2]
        for b in range(0, a + 1, 3):
            b1, b2 = (b + 1 if b < last else last), (b + 2 if b + 1 < last else last)
            v0, v1, v2 = members[b], members[b1], members[b2]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(columns.shape[1]):
                x0, x1, x2 = columns[u0, i], columns[u1, i], columns[u2, i]
                y0, y1, y2 = columns[v0, i], columns[v1, i], columns[v2, i]
                s00, s01, s02 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2
                s10, s11, s12 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2
                s20, s21, s22 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2
            out[a, b], out[a, b1], out[a, b2] = s00, s01, s02
            out[a1, b], out[a1, b1], out[a1, b2] = s10, s11, s12
            out[a2, b], out[a2, b1], out[a2, b2] = s20, s21, s22
    for a in range(count):
        for b in range(a):
            out[b, a] = out[a, b]


@kernel
def refine_nodewise(
    columns: Floats,
    nodes: Ints,
    penalties: Floats,
    pending: Ints,
    screen: NDArray[np.float32],
    margin: float,
    sizes: Ints,
    active: Ints,
    coef: Floats,
    residuals: Floats,
    converged: Bools,
    rounds: int,
) -> None:
    """Accept each pending node-wise lasso, or solve it again on a new working set.

    ``screen[i]`` is the gradient of problem ``pending[i]`` to within `margin`. Entries that close
    to the penalty are recomputed in double precision, so single precision decides nothing.
    """
    n, room = columns.shape[1], active.shape[1]
    for i in range(len(pending)):
        b = pending[i]
        node, level, size, residual = nodes[b], penalties[b], sizes[b], residuals[b]
        wanted = _CANDIDATES + size
        pressures, found = np.empty(wanted), np.empty(wanted, np.intp)
        tolerance = TOLERANCE
        screen[i, node] = 0.0
        for a in range(size):
            screen[i, active[b, a]] = 0.0
            tolerance += TOLERANCE * abs(coef[b, a])
        # Columns a little under the penalty join too, since the refit may push them over.
        cutoff, violated = 0.8 * level - margin, False
        count: int = np.intp(0)  # type: ignore[assignment]
        cutoff = cutoff if cutoff > 0.0 else 0.0
        for k in range(len(columns)):
            pressure: float = np.float64(abs(screen[i, k]))
            if pressure > cutoff:
                if abs(pressure - level) <= margin:
                    pressure = abs(_dot(columns[k], residual, n))
                violated |= pressure > level + tolerance
                count = _rank(pressures, found, count, wanted, pressure, k)
                if count == wanted and violated:
                    cutoff = pressures[count - 1]
        if not violated:
            continue

        total = size + count
        members, support = np.empty(total, np.intp), np.empty(total, np.intp)
        target, penalty, gradient = np.empty(total), np.empty(total), np.empty(total)
        for a in range(total):
            members[a] = active[b, a] if a < size else found[a - size]
            support[a], penalty[a] = a, level
            target[a] = _dot(columns[members[a]], columns[node], n)
        gram, chol, work = np.empty((total, total)), np.empty((total, total)), np.empty((5, total))
        _small_gram(columns, members, total, gram)
        support, values = support[:room], coef[b]
        _resume(gram, target, gradient, support, values, chol, work, size)
        size, converged[b] = _solve(
            gram, target, penalty, gradient, support, values, chol, work, size, rounds
        )
        sizes[b] = size
        for a in range(size):
            active[b, a] = members[support[a]]
        for k in range(n):
            residual[k] = columns[node, k]
        _subtract_rows(columns, active[b], values, size, residual)
        pending[i] = -1 - b  # marks it as changed, and so still to be checked
