"""QuantLib's least-squares Monte Carlo engines."""

from __future__ import annotations

from typing import Any

import QuantLib as ql

_TODAY, _DAYS = ql.Date(1, 1, 2025), ql.Actual365Fixed()


def _asset(spot: float, rate: float, dividend: float) -> Any:
    ql.Settings.instance().evaluationDate = _TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, r, _DAYS)) for r in (dividend, rate)
    )
    sigma = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(_TODAY, ql.NullCalendar(), 0.2, _DAYS)
    )
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, sigma)


def _settings(steps: int, samples: int, seed: int) -> dict[str, Any]:
    """The engines exercise after each step, so an American right is the Bermudan one."""
    return dict(
        timeSteps=steps,
        antitheticVariate=True,
        requiredSamples=samples,
        nCalibrationSamples=samples // 8,
        seed=seed + 1,
    )


def bermudan_put(seed: int, samples: int) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + 365))
    settings = _settings(50, samples, seed) | dict(polynomOrder=3)
    option.setPricingEngine(ql.MCAmericanEngine(_asset(36, 0.06, 0), "pseudorandom", **settings))
    return option.NPV()


def max_call_5(seed: int, samples: int) -> float:
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + 3 * 365))
    identity = [[float(i == j) for j in range(5)] for i in range(5)]
    assets = ql.StochasticProcessArray([_asset(100, 0.05, 0.1)] * 5, identity)
    settings = _settings(9, samples, seed)
    option.setPricingEngine(ql.MCAmericanBasketEngine(assets, "pseudorandom", **settings))
    return option.NPV()
