"""The default method in slow, dense numpy, written from docs/mathematics.md."""

from types import SimpleNamespace

import numpy as np
from scipy import stats
from sklearn.linear_model import LassoLars


def lasso(x, y, penalties):
    """Minimise |y - Xb|^2 / 2 + sum_k penalties_k |b_k|."""
    solver = LassoLars(1 / len(y), fit_intercept=False, max_iter=5000)
    size = np.linalg.norm(y) * np.median(np.linalg.norm(x, axis=0) / penalties)
    # At this scale the solver's absolute tolerances do no harm.
    scale = 1e3 * np.sqrt(len(y) / size)
    coef = solver.set_params(alpha=scale**2 / len(y)).fit(x / penalties * scale, y * scale).coef_
    return np.where(abs(coef) > 1e-11 * abs(coef).max(), coef, 0) / penalties


def off(basis, values):
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]


def length(x):
    return np.linalg.norm(x, axis=0)


def analyse(x, loadings):
    """Return the scores, once no own variance moves by 1%."""
    correlation = x.T @ x / len(x)
    own = np.ones(len(correlation))
    for step in range(100):
        root = np.diag(own**-0.5)
        weighted = root @ correlation @ root
        basis = np.linalg.qr(root @ loadings)[0]
        values, rotation = np.linalg.eigh(basis.T @ weighted @ basis)
        right = basis @ rotation
        loadings = correlation @ root @ right / np.sqrt(values)
        before = own
        own = np.maximum(1 - loadings**2 @ np.maximum(1 - 1 / values, 0), 0.05)
        if step and abs(np.log(own / before)).max() < 0.01:
            break
    return x @ root @ right


def factors(x, df_null):
    """Return the number of factors by the rule of thumb, and what that count removes."""
    n, p = x.shape
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    most = min(20, min(n, p) // 2)
    ratios = values[:most] / values[1 : most + 1]
    by_ratio = np.argmax(ratios) + 1
    price = (n + p) / (n * p) * np.log(min(n, p))
    by_ic = np.argmin([np.log(np.sum(values[k:] ** 2)) + k * price for k in range(most + 1)])
    decisive = ratios.max() >= 2 and by_ic <= by_ratio + 3
    q = max(by_ratio, by_ic if decisive else min(max(by_ic, by_ratio + 5), min(n, p) // 10))
    count = min(max(by_ratio, 3), q)
    if not decisive:
        count = min(count, np.sum(values**2 / n > 1.1 * (1 + np.sqrt(p / df_null)) ** 2))
    components = left[:, count:q] if decisive else left[:, :q]
    if not count:
        return q, components
    start = np.linalg.eigh(x.T @ x)[1][:, -count:]
    return q, np.column_stack([analyse(x, start), components])


def initial(x, y, m):
    top = np.max(abs(x.T @ y) / length(x))
    fits = []
    scores = []
    for penalty in top * np.geomspace(1, 0.003, 50):
        b = lasso(x, y, penalty * length(x)) if penalty < top else np.zeros(x.shape[1])
        size = np.count_nonzero(b)
        if size > m / 2:
            break
        fits.append(b)
        scores.append(np.log(np.sum((y - x @ b) ** 2) / (1 - size / m) ** 2))
        if len(scores) - 1 - np.argmin(scores) == 5:
            break
    steps = range(len(scores))
    smooth = [np.take(scores, np.clip(range(i - 2, i + 3), 0, steps[-1])).sum() for i in steps]
    return fits[np.argmin(smooth)]


def chance_correlation(m, p):
    t = stats.t.isf(0.001 / (p * (p - 1)), m - 1)
    return max(0.2, t / np.sqrt(t**2 + m - 1))


def shares_explained(x, j, given, among):
    """Return the squared partial correlations of column j with some others."""
    left = off(x[:, given], x)
    return (left[:, j] @ left[:, among] / length(left[:, among]) / length(left[:, j])) ** 2


def close_neighbours(x, j, near, least):
    close = []
    while rest := [k for k in near if k not in close]:
        shares = shares_explained(x, j, close, rest)
        if shares.max() < least**2 or len(close) == 12:
            break
        close.append(rest[shares.argmax()])
    return close


def hidden_pairs(x, j, close, tight):
    """Return the tight columns, if they explain far more together than the best does alone."""
    rest = [k for k in tight if k not in close]
    if not rest:
        return []
    before = off(x[:, close], x[:, j])
    after = off(x[:, close + rest], x[:, j])
    together = 1 - (after @ after) / (before @ before)
    by_chance = stats.chi2.isf(1e-4, len(rest)) / len(x)
    apart = shares_explained(x, j, close, rest).max()
    return rest if together > max(0.1, by_chance) + 3 * apart else []


def lasso_score(x, j, m, hidden=True):
    """Return z_j and its unpenalised columns, for unit-length columns with few neighbours."""
    n, p = x.shape
    others = np.delete(np.arange(p), j)
    correlations = abs(x.T @ x) - np.eye(p)
    floor = chance_correlation(m, p)
    near = [k for k in others if correlations[j, k] >= floor]
    pool = others if hidden else near
    tight = [k for k in pool if correlations[k, [j, *pool]].max() >= 0.9]
    near = sorted({*near, *tight})
    assert len(near) <= 32
    free = close_neighbours(x, j, near, max(0.7, floor))
    if free:
        free += hidden_pairs(x, j, free, tight)
    left = off(x[:, free], x)
    weights = np.ones(p)
    weights[near] = length(left[:, near])
    rest = [k for k in others if k not in free]
    penalty = np.sqrt(np.log(p) / n) * length(left[:, j])
    coef = np.zeros(p)
    coef[rest] = lasso(left[:, rest], left[:, j], penalty * weights[rest])
    coef[free] = np.linalg.lstsq(x[:, free], x[:, j] - x @ coef, rcond=None)[0]
    return x[:, j] - x @ coef, free, x[:, j] - x[:, free] @ coef[free]


def whitening(res):
    """Return the inverse root of the errors' covariance that a fit's weights stand for."""
    u = np.asarray(res.factors) / np.sqrt(res.nobs)
    v = np.array(res.factor_choice.weights) ** -2.0
    values, vectors = np.linalg.eigh(np.eye(len(u)) + u @ np.diag(v - 1) @ u.T)
    return vectors / np.sqrt(values) @ vectors.T


def fit(y, raw, controls=None, removed=None, hidden=True, whiten=None):
    """Fit any design but a tall one from which nothing is projected.

    `removed` are the directions to project out, where they are not to be found afresh. With the
    matrix `whiten`, there are none.
    """
    n, p = raw.shape
    known = np.ones((n, 1)) if controls is None else np.column_stack([np.ones(n), controls])
    whole = off(known, raw)
    y = off(known, y)
    df_null = n - np.linalg.matrix_rank(known)
    q = None
    if whiten is not None:
        whole, y, removed = whiten @ whole, whiten @ y, np.empty((n, 0))
    if removed is None:
        q, removed = factors(whole / whole.std(axis=0), df_null)
    m = df_null - removed.shape[1]
    units = length(off(removed, whole))
    whole = whole / units
    x = off(removed, whole)
    y = off(removed, y)
    b = initial(x, y, m)
    r = y - x @ b
    df_resid = m - np.count_nonzero(b)

    z = np.empty((n, p))
    a = np.empty(p)
    exact = np.zeros(p, bool)
    free = [[] for _ in range(p)]
    for j in range(p):
        residual = off(np.delete(whole, j, axis=1), whole[:, j])
        exact[j] = n >= 4 * p and residual @ residual < 0.2
        if exact[j]:
            z[:, j] = off(removed, residual)
            e = x[:, j]
        else:
            z[:, j], free[j], e = lasso_score(x, j, m, hidden)
        a[j] = z[:, j] @ off(x[:, (b != 0) & (np.arange(p) != j)], e)

    zz = (z * z).sum(axis=0)
    zx = (z * x).sum(axis=0)
    # The lasso takes none of the noise out of an exact score's z'r.
    restored = np.where(exact, m / df_resid, 1)
    robust = np.sqrt(restored * zx / zz) / a / units
    hat = np.column_stack([known, removed])
    return SimpleNamespace(
        params=(b + r @ z / a) / units,
        bse=np.sqrt(restored * (r @ r) / m) * (zz * zx) ** 0.25 / abs(a) / units,
        robust=robust,
        leverage=np.diag(hat @ np.linalg.pinv(hat)),
        initial=b / units,
        df_resid=df_resid,
        n_factors=q,
        exact=exact,
        free=free,
        x=x,
        r=r,
        resid=r if whiten is None else whiten @ r,
        z=z,
        m=m,
        a=a,
    )
