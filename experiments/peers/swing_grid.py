"""QuantLib's finite differences for a swing on one lognormal asset."""

from __future__ import annotations

import QuantLib as ql

# Under this day count, every month is a twelfth of a year.
_TODAY, _DAYS = ql.Date(1, 1, 2025), ql.Thirty360(ql.Thirty360.BondBasis)


def monthly_put(p: dict[str, float], months: int, rights: int, steps: int, points: int) -> float:
    """The value with this many rights, of which none need be used."""
    ql.Settings.instance().evaluationDate = _TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, p[name], _DAYS))
        for name in ("dividend", "rate")
    )
    sigma = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(_TODAY, ql.NullCalendar(), p["sigma"], _DAYS)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(p["spot"]))
    process = ql.BlackScholesMertonProcess(spot, *curves, sigma)
    dates = [_TODAY + ql.Period(month, ql.Months) for month in range(1, months + 1)]
    payoff = ql.VanillaForwardPayoff(ql.Option.Put, p["strike"])
    option = ql.VanillaSwingOption(payoff, ql.SwingExercise(dates), 0, rights)
    option.setPricingEngine(ql.FdSimpleBSSwingEngine(process, steps, points))
    return option.NPV()
