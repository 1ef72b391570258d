"""The same posteriors as a Stan user would write them: vectorised, and with Stan's GLM densities.

A twin has the Pyro model's arguments as data, with indices from 1, and N and K for the shape of the
last argument and the columns of x. Where there are two programs, the faster is the peer.
"""

from collections.abc import Callable
from typing import Any

from . import loops, posteriors, sizes, working


def _program(data: str, parameters: str, model: str, functions: str = "") -> str:
    return (
        f"functions {{ {functions} }} data {{ int N; int K; {data} }} "
        f"parameters {{ {parameters} }} model {{ {model} }}"
    )


def _both(write: Callable[[Callable[[str, str], str]], str]) -> list[str]:
    """Centred and non-centred."""
    centred = write(lambda offset, scale: "")
    return [centred, write(lambda offset, scale: f"<offset={offset}, multiplier={scale}>")]


_SERIES, _BINARY = "vector[N] y;", "matrix[N, K] x; array[N] int y;"

TWINS: dict[Any, list[str]] = {
    posteriors.eight_schools: [
        _program(
            "vector[N] stderr; vector[N] y;",
            "real mu; real<lower=0> tau; vector[N] eta;",
            "mu ~ normal(0, 5); tau ~ cauchy(0, 5); eta ~ std_normal();"
            "y ~ normal(mu + tau * eta, stderr);",
        )
    ],
    posteriors.regression: [
        _program(
            "matrix[N, K] x; vector[N] y;",
            "vector[K] beta; real<lower=0> sigma;",
            "beta ~ normal(0, 10); sigma ~ normal(0, 5); y ~ normal_id_glm(x, 0, beta, sigma);",
        )
    ],
    posteriors.autoregression: [
        _program(
            _SERIES,
            "real level; vector[4] phi; real<lower=0> sigma;",
            "level ~ normal(0, 5); phi ~ std_normal(); sigma ~ cauchy(0, 1);"
            "y[5:N] ~ normal(level + phi[1] * y[4:(N - 1)] + phi[2] * y[3:(N - 2)]"
            "+ phi[3] * y[2:(N - 3)] + phi[4] * y[1:(N - 4)], sigma);",
        )
    ],
    posteriors.gaussian_process: [
        _program(
            "array[N] real x; vector[N] y;",
            "real<lower=0> length; real<lower=0> height; real<lower=0> noise;",
            "length ~ lognormal(0.5, 0.3); height ~ lognormal(0, 0.5); noise ~ lognormal(-1, 0.5);"
            "y ~ multi_normal_cholesky(rep_vector(0, N),"
            "cholesky_decompose(add_diag(gp_exp_quad_cov(x, height, length), square(noise))));",
        )
    ],
    posteriors.logistic: [
        _program(
            _BINARY, "vector[K] beta;", "beta ~ std_normal(); y ~ bernoulli_logit_glm(x, 0, beta);"
        )
    ],
    posteriors.garch: [
        _program(
            _SERIES,
            "real<lower=0> base; real<lower=0, upper=1> shock; real<lower=0, upper=1> memory;",
            "vector[N] v; v[1] = 1;"
            "for (t in 2:N) v[t] = base + shock * square(y[t - 1]) + memory * v[t - 1];"
            "base ~ lognormal(-1, 1); shock ~ beta(2, 4); memory ~ beta(2, 2);"
            "y ~ normal(0, sqrt(v));",
        )
    ],
    working.ratings: _both(
        lambda scaled: _program(
            "array[N] int user; array[N] int item; vector[N] x; array[N] int y;",
            "vector[2] beta; vector<lower=0>[2] spread;"
            f"vector{scaled('0', 'spread[1]')}[max(user)] by_user;"
            f"vector{scaled('0', 'spread[2]')}[max(item)] by_item;",
            "beta ~ normal(0, 2); spread ~ std_normal();"
            "by_user ~ normal(0, spread[1]); by_item ~ normal(0, spread[2]);"
            "y ~ bernoulli_logit(beta[1] + beta[2] * x + by_user[user] + by_item[item]);",
        )
    ),
    working.visits: [
        _program(
            f"array[N] int clinic; {_BINARY}",
            "vector[K] beta; real<lower=0> spread; real<lower=0> size; vector[max(clinic)] effect;",
            "beta ~ std_normal(); spread ~ std_normal(); size ~ gamma(2, 0.5);"
            "effect ~ std_normal();"
            "y ~ neg_binomial_2_log_glm(x, spread * effect[clinic], beta, size);",
        )
    ],
    working.exam: _both(
        lambda scaled: _program(
            "array[N, K] int y;",
            f"real<lower=0> spread; vector{scaled('0', 'spread')}[N] difficulty;"
            "vector[N] sharpness; vector[K] ability;",
            "spread ~ normal(0, 2); difficulty ~ normal(0, spread); sharpness ~ normal(0, 0.4);"
            "ability ~ std_normal();"
            "for (i in 1:N) y[i] ~ bernoulli_logit(exp(sharpness[i]) * (ability - difficulty[i]));",
        )
    ),
    working.volatility: [
        _program(
            _SERIES,
            "real level; real<lower=0, upper=1> memory; real<lower=0> step; vector[N] shock;",
            "vector[N] h = step * shock; h[1] /= sqrt(1 - square(memory));"
            "for (t in 2:N) h[t] += memory * h[t - 1];"
            "level ~ normal(0, 2); memory ~ beta(12, 2); step ~ normal(0, 0.5);"
            "shock ~ std_normal(); y ~ normal(0, exp((level + h) / 2));",
        )
    ],
    working.sparse: [
        _program(
            _BINARY,
            "real<lower=0> overall; vector<lower=0>[K] local; vector[K] z; real intercept;",
            "vector[K] s = overall * local; overall ~ cauchy(0, 0.05); local ~ cauchy(0, 1);"
            "z ~ std_normal(); intercept ~ normal(0, 2);"
            "y ~ bernoulli_logit_glm(x, intercept, z .* s ./ sqrt(1 + square(s) / 4));",
        )
    ],
    working.cases: _both(
        lambda scaled: _program(
            "array[N, K] int y;",
            f"real<lower=0> rough; real level; matrix{scaled('0', 'rough')}[N, K] field;",
            "rough ~ std_normal(); level ~ normal(0, 2);"
            "target += -(dot_self(to_vector(field[2:N] - field[1:(N - 1)]))"
            "+ dot_self(to_vector(field[:, 2:K] - field[:, 1:(K - 1)]))"
            "+ 0.1 * dot_self(to_vector(field))) / (2 * square(rough)) - N * K * log(rough);"
            "for (i in 1:N) y[i] ~ poisson_log(level + field[i]);",
        )
    ),
    loops.epidemic: [
        _program(
            _SERIES,
            "vector<lower=0>[2] rates; real<lower=0> noise;",
            f"vector[2] s = [0.99, 0.01]'; vector[N] ill; real h = 1.0 / {loops.STEPS_PER_DAY};"
            f"for (t in 1:N) {{ for (i in 1:{loops.STEPS_PER_DAY}) {{"
            "vector[2] a = slope(s, rates); vector[2] b = slope(s + h / 2 * a, rates);"
            "vector[2] c = slope(s + h / 2 * b, rates);"
            "s += h / 6 * (a + 2 * b + 2 * c + slope(s + h * c, rates)); } ill[t] = s[2]; }"
            "rates ~ lognormal(-2, 1); noise ~ std_normal(); y ~ lognormal(log(ill), noise);",
            functions="vector slope(vector s, vector r) { real caught = r[1] * s[1] * s[2];"
            "return [-caught, caught - r[2] * s[2]]'; }",
        )
    ],
    loops.tracking: [
        _program(
            _SERIES,
            "vector<lower=0>[2] sd;",
            "vector[N] means; vector[N] total; real m = 0; real v = 10; vector[2] q = square(sd);"
            "for (t in 1:N) { v += q[1]; means[t] = m; total[t] = v + q[2];"
            "real gain = v / total[t]; m += gain * (y[t] - m); v *= 1 - gain; }"
            "sd ~ std_normal(); y ~ normal(means, sqrt(total));",
        )
    ],
    sizes.groups: _both(
        lambda scaled: _program(
            _SERIES,
            f"real level; real<lower=0> spread; vector{scaled('level', 'spread')}[N] own;",
            "level ~ normal(0, 5); spread ~ normal(0, 2); own ~ normal(level, spread);"
            "y ~ normal(own, 0.5);",
        )
    ),
}
RENAMED = {"intercept": "offset"}  # since Stan keeps that word for itself
