"""QuantLib's Monte Carlo engine for Heston's model, with its default scheme, Andersen's QE.

Its finite differences give a barrier's value.
"""

from __future__ import annotations

from collections.abc import Iterable

import QuantLib as ql

_TODAY = ql.Date(1, 1, 2025)


def _process(p: dict[str, float]) -> ql.HestonProcess:
    ql.Settings.instance().evaluationDate = _TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, p[name], ql.Actual365Fixed()))
        for name in ("rate", "dividend")
    )
    names = "variance", "reversion", "long_variance", "vol_of_vol", "correlation"
    spot = ql.QuoteHandle(ql.SimpleQuote(p["spot"]))
    return ql.HestonProcess(*curves, spot, *(p[name] for name in names))


def down_and_out_call(p: dict[str, float], horizon: float) -> float:
    """With `strike` and `level` among the numbers. Two grids are extrapolated to second order."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, p["strike"])
    exercise = ql.EuropeanExercise(_TODAY + round(365 * horizon))
    option = ql.BarrierOption(ql.Barrier.DownOut, p["level"], 0.0, payoff, exercise)

    def price(size: int) -> float:
        model = ql.HestonModel(_process(p))
        option.setPricingEngine(ql.FdHestonBarrierEngine(model, size, 2 * size, size // 2))
        return option.NPV()

    return (4 * price(200) - price(100)) / 3


def calls(
    p: dict[str, float], days: Iterable[int], strikes: Iterable[float], samples: int
) -> list[float]:
    """Each on antithetic paths of its own, with weekly steps. `samples` counts both signs."""
    process = _process(p)

    def price(seed: int, day: int, strike: float) -> float:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(strike))
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(_TODAY + int(day)))
        settings = dict(timeSteps=round(day / 7), requiredSamples=samples // 2, seed=seed)
        engine = ql.MCEuropeanHestonEngine(
            process, "pseudorandom", antitheticVariate=True, **settings
        )
        option.setPricingEngine(engine)
        return option.NPV()

    return [price(seed, *quote) for seed, quote in enumerate(zip(days, strikes, strict=True), 1)]
