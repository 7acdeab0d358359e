"""The part of a compiled estimator that is the same for every model. It needs only NumPy."""

import argparse
import json
import math
import sys
import time as timer
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Stage = Callable[..., dict[str, Any]]
Z = 1.959964  # of a 95% interval


class ModelFault(Exception):
    """A path met an undefined value, or an argument or index out of range."""

    def __str__(self) -> str:
        place, message, values = self.args
        for value in values:
            message = message.replace("{}", f"{value:g}", 1)
        return f"{place}: error: {message}"


def check(failed: Any, place: str, message: str, *values: Any) -> None:
    if np.any(failed):
        failed, *spread = np.broadcast_arrays(np.atleast_1d(failed), *values)
        raise ModelFault(place, message, [float(value[failed][0]) for value in spread])


def entry(table: Any, *indices: Any) -> Any:
    """Paths on which a branch is not taken may hold any index, so each is clipped."""
    clipped = (np.fmin(np.fmax(i, 0), size - 1).astype(int) for i, size in zip(indices, table.shape, strict=True))
    return table[tuple(clipped)]


def turns(count: float = math.inf) -> Iterator[Any]:
    turn = np.float64(0)
    while turn < count:
        yield turn
        turn += 1


def uniform(rng: Any, n: int) -> Any:
    """Strictly between 0 and 1. All 64 bits are used, so a value near 0 keeps its precision."""
    return (rng.bit_generator.random_raw(n) | np.uint64(1)) * (2.0**-64 * (1 - 2.0**-53))


def gamma(rng: Any, n: int, shape: Any) -> Any:
    return rng.standard_gamma(np.fmax(shape, 0), n)


def poisson(rng: Any, n: int, mean: Any) -> Any:
    valid = (mean >= 0) & (mean < 1e18)
    return np.where(valid, rng.poisson(np.where(valid, mean, 0), n), np.nan)


def binomial(rng: Any, n: int, trials: Any, p: Any) -> Any:
    valid = (trials >= 0) & (trials < 1e18) & (p >= 0) & (p <= 1)
    return np.where(valid, rng.binomial(np.where(valid, trials, 0).astype(np.int64), np.where(valid, p, 0), n), np.nan)


def advance(step: Stage, rng: Any, paths: dict[str, Any], step_limit: float) -> None:
    """Steps each path until it is decided or reaches the limit. `paths` maps names to columns, and is updated.

    Its first two columns hold the steps made, and whether the path goes on.
    """
    steps, going = list(paths)[:2]
    live = np.flatnonzero((paths[going] > 0) & (paths[steps] < step_limit))
    state = {name: column[live] for name, column in paths.items()}
    while len(live):
        for name, value in step(rng, len(live), **state).items():
            state[name] = value if np.ndim(value) else np.full(len(live), value)
        stays = (state[going] > 0) & (state[steps] < step_limit)
        if not stays.all():
            for name, column in state.items():
                paths[name][live[~stays]] = column[~stays]
                state[name] = column[stays]
            live = live[stays]


def simulate(part: dict[str, Any], rng: Any, count: int) -> dict[str, Any]:
    batches = []
    for first in range(0, count, 20_000):
        n = min(20_000, count - first)
        paths = {name: np.zeros(n) + value for name, value in part["start"](rng, n).items()}
        advance(part["step"], rng, paths, part["step_limit"])
        ends = {name: np.zeros(n) + value for name, value in part["finish"](rng, n, **paths).items()}
        steps, going = list(paths.values())[:2]
        batches.append(ends | {"steps": steps, "undecided": going, "paths": np.ones(n)})
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def weighted_mean(
    parts: list[dict[str, Any]], values: list[Any], conditional: bool
) -> tuple[float, float, float, float]:
    """E[value | given] and its standard error, both over exp(scale); then the scale, and the effective sample size."""

    def scaled(keep: list[Any]) -> tuple[list[Any], float]:
        logs = [
            np.where(kept, part["log_weight"] - math.log(len(kept)), -np.inf)
            for part, kept in zip(parts, keep, strict=True)
        ]
        scale = max(each.max() for each in logs)
        return [np.exp(each - scale) if scale > -np.inf else np.zeros(len(each)) for each in logs], scale

    given = [part["given"] != 0 for part in parts]
    weights, scale = scaled([kept & (value != 0) for kept, value in zip(given, values, strict=True)])
    terms = [weight * value for weight, value in zip(weights, values, strict=True)]
    mean, mass = sum(each.sum() for each in terms), 1.0
    residuals = terms
    if conditional:
        base, base_scale = scaled(given)
        mass, scale = sum(each.sum() for each in base), scale - base_scale
        residuals = [top - mean / mass * bottom for top, bottom in zip(terms, base, strict=True)]
    error = math.sqrt(sum(len(each) * each.var() for each in residuals))
    sizes = np.abs(np.concatenate(terms))
    return mean / mass, error / mass, scale, sizes.sum() ** 2 / max(sizes @ sizes, 1e-300)


def weighted_quantile(
    parts: list[dict[str, Any]], level: float, conditional: bool
) -> tuple[float, float, float, float]:
    """The quantile, the ends of Woodruff's interval, and the effective sample size. It works from the nearer tail."""
    sign, tail = (1, level) if level <= 0.5 else (-1, 1 - level)
    x = np.concatenate([sign * part["value"][part["given"] != 0] for part in parts])
    w = np.concatenate([(part["log_weight"] - math.log(len(part["given"])))[part["given"] != 0] for part in parts])
    if not len(x):
        return math.nan, math.nan, math.nan, 0
    order = np.argsort(x)
    x, log_below = x[order], np.logaddexp.accumulate(w[order]) - (np.logaddexp.reduce(w) if conditional else 0)

    def point(mass: float) -> float:
        return float(x[min(int(np.searchsorted(log_below, math.log(mass))), len(x) - 1)]) if mass > 0 else -math.inf

    _, error, scale, size = weighted_mean(
        parts, [1.0 * (sign * part["value"] <= point(tail)) for part in parts], conditional
    )
    low, high = sorted(sign * point(tail + side * Z * error * math.exp(scale)) for side in (-1, 1))
    return sign * point(tail), low, high, size


def finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def summarise(spec: dict[str, Any], parts: list[dict[str, Any]], samples: int) -> tuple[dict[str, Any], float]:
    """The figures of a result, and the effective sample size."""
    if spec["exact"] is not None:
        mean = low = high = spec["exact"]
        error, scale, size = 0.0, 0.0, math.inf
    elif spec["kind"] == "quantile":
        mean, low, high, size = weighted_quantile(parts, spec["level"], spec["conditional"])
        error, scale = (high - low) / (2 * Z), 0.0
    else:
        mean, error, scale, size = weighted_mean(parts, [part["value"] for part in parts], spec["conditional"])
        if spec["kind"] == "prob":
            error = max(error, mean / samples)  # paths that all agree do not make a probability exact
        low, high = (mean - Z * error) * np.exp(scale), (mean + Z * error) * np.exp(scale)
    if not size:  # no path counted, so only plain paths can bound anything, and only a probability
        is_plain = spec["method"] == "naive" and not spec["conditional"]
        error, low, high = math.nan, -math.inf, (3.7 / samples if is_plain and spec["kind"] == "prob" else math.inf)
        scale = 0.0
    if spec["kind"] == "prob":
        low, high = max(low, 0), min(high, 1)
    figures = {
        "value": finite(mean * np.exp(scale)),
        "log10_value": finite(np.log10(abs(mean)) + scale / math.log(10)),
        "std_error": finite(error * np.exp(scale)),
        "rel_error": finite(np.divide(error, abs(mean))),
        "interval": [finite(low), finite(high)],
    }
    return figures, size


def measure(spec: dict[str, Any], samples: int, rng: Any) -> dict[str, Any]:
    began = timer.perf_counter()
    counts = np.diff(np.round(np.cumsum([0] + [part["share"] for part in spec["parts"]]) * samples))
    with np.errstate(all="ignore"):
        parts = [
            part.get("driver", simulate)(part, rng, max(int(count), 2))
            for part, count in zip(spec["parts"], counts, strict=True)
        ]
        figures, size = summarise(spec, parts, samples)
    warnings = list(spec["warnings"])
    if not size >= 20:
        warnings.append(f"few-hits: only {size:.0f} paths count in effect; run more samples")
    undecided = sum(int(part["undecided"].sum()) for part in parts)
    if undecided and spec["exact"] is None:
        warnings.append(f"undecided-paths: {undecided} paths reached the step limit; give the event a deadline")
    return {
        "name": spec["name"],
        "kind": spec["kind"],
        **figures,
        "samples": int(sum(part["paths"].sum() for part in parts)),
        "pilot_samples": 0,
        "steps": int(sum(part["steps"].sum() for part in parts)),
        "method": spec["method"],
        "status": "unreliable" if warnings else "ok",
        "warnings": warnings,
        "seconds": {"compile": 0.0, "plan": 0.0, "sample": timer.perf_counter() - began},
    }


def report(model: str, params: Any, specs: list[dict[str, Any]], samples: int, seed: int | None) -> dict[str, Any]:
    if not (samples >= 1 and samples % 1 == 0):
        raise ValueError("samples must be a whole number, at least 1")
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    estimates = [measure(spec, int(samples), np.random.default_rng(seed)) for spec in specs]
    return {"format": 1, "model": model, "params": params, "seed": seed, "estimates": estimates}


def main(estimate: Callable[[int, int | None], dict[str, Any]]) -> int:
    parser = argparse.ArgumentParser(description="Runs this estimator.")
    parser.add_argument("--samples", type=float, default=100_000)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if not (options.samples >= 1 and options.samples % 1 == 0) or (options.seed or 0) < 0:
        parser.error("--samples must be a whole number from 1 up, and --seed from 0 up")
    try:
        result = estimate(options.samples, options.seed)
    except ModelFault as fault:
        print(fault, file=sys.stderr)
        return 1
    if options.json:
        print(json.dumps(result, allow_nan=False))
    else:
        for each in result["estimates"]:
            line = f"{each['name']} = {each['value']}, 95% interval {each['interval']}, {each['status']}"
            if each["value"] == 0 and each["log10_value"] is not None:
                line = f"{each['name']} = 10^{each['log10_value']:.4f}, {each['status']}"
            text = "\n  ".join([line, *each["warnings"]])
            print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
        print(f"seed {result['seed']}")
    return 0 if all(each["status"] == "ok" for each in result["estimates"]) else 3
