"""QuantLib's Monte Carlo engine for Heston's model, with its default scheme, Andersen's QE."""

from __future__ import annotations

from collections.abc import Iterable

import QuantLib as ql

_TODAY = ql.Date(1, 1, 2025)


def calls(
    p: dict[str, float], days: Iterable[int], strikes: Iterable[float], samples: int
) -> list[float]:
    """Each on antithetic paths of its own, with weekly steps. `samples` counts both signs."""
    ql.Settings.instance().evaluationDate = _TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, p[name], ql.Actual365Fixed()))
        for name in ("rate", "dividend")
    )
    names = "variance", "reversion", "long_variance", "vol_of_vol", "correlation"
    spot = ql.QuoteHandle(ql.SimpleQuote(p["spot"]))
    process = ql.HestonProcess(*curves, spot, *(p[name] for name in names))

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
