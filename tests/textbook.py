"""Algorithm 1 as the paper prints it: dense, in NumPy, and sharing no code with the library."""

import numpy as np


def gmki_step(w, m, C, draws, F, x, Sigma, dt, unbiased):
    """One step from standard normal draws (K, J, d). F maps rows of parameters to rows of (G(θ),
    θ).
    """
    K, J, d = draws.shape
    theta = m[:, None] + draws @ np.linalg.cholesky(C / (1 - dt)).mT
    offsets = theta.reshape(1, K * J, d) - m[:, None]
    log_dets = np.linalg.slogdet(C)[1]
    log_terms = (np.log(w) - log_dets / 2)[:, None] - ((offsets @ np.linalg.inv(C)) * offsets).sum(
        2
    ) / 2
    terms = np.exp(log_terms - log_terms.max(0))
    shares = np.einsum("kkj->kj", (terms / terms.sum(0)).reshape(K, K, J))
    f = (w ** (1 - dt) * np.exp(dt / 2 * (log_dets - log_dets.max())))[:, None] * shares**dt

    w_hat = f.mean(1)
    m_hat = (f[:, None] @ theta)[:, 0] / (w_hat * J)[:, None]
    centred = theta - m_hat[:, None]
    C_hat = (
        (centred * f[..., None]).mT @ centred / (w_hat * (J - 1 if unbiased else J))[:, None, None]
    )

    a = max(1 / 8, 1 / (2 * d))
    columns = np.linalg.cholesky(C_hat).mT / np.sqrt(2 * a)
    steps = np.concatenate([np.zeros((K, 1, d)), columns, -columns], axis=1)
    values = F((m_hat[:, None] + steps).reshape(-1, d)).reshape(K, 2 * d + 1, -1)
    x_hat, deviations = values[:, 0], values - values[:, :1]
    C_tx = a * steps.mT @ deviations
    C_xx = a * deviations.mT @ deviations + Sigma / dt
    gain = np.linalg.solve(C_xx, C_tx.mT).mT
    misfits = ((x - x_hat) * np.linalg.solve(Sigma, (x - x_hat).T).T).sum(1) / 2
    w_new = w_hat * np.exp(-dt * (misfits - misfits.min()))
    w_new = np.maximum(w_new / w_new.sum(), 1e-10)
    return (
        w_new / w_new.sum(),
        m_hat + (gain @ (x - x_hat)[..., None])[..., 0],
        C_hat - gain @ C_tx.mT,
    )
