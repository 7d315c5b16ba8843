"""Option prices, implied volatility and calibration beside QuantLib, in CPU time and in one run.

    pip install QuantLib && python -m benchmarks.options

QuantLib is called from Python with its objects built beforehand. tickvol's times include its input checks.
Each ratio is to the fastest of QuantLib's settings that reaches the stated accuracy.
"""

import time

import numpy as np
import QuantLib as ql

from tickvol_kernels import calibrate_heston, implied_vol, price_options

HESTON = {"v": 0.0175, "kappa": 1.5768, "theta": 0.0398, "sigma": 0.5751, "rho": -0.5711}
DAYS = np.array([30, 60, 91, 182, 273, 365, 547, 730])
TODAY = ql.Date(5, 1, 2024)
ROUNDS = 7
ROUND_SECONDS = 0.03  # A short call is repeated for this long, on both sides.
ENGINES = {
    "default": ql.AnalyticHestonEngine,
    "64 nodes": lambda model: ql.AnalyticHestonEngine(model, 64),
    "32 nodes": lambda model: ql.AnalyticHestonEngine(model, 32),
    "exponential fitting": ql.ExponentialFittingHestonEngine,
    "cosine series": ql.COSHestonEngine,
}


def chain(strikes):
    days = np.repeat(DAYS, strikes)
    return days, 100 * np.exp(np.tile(np.linspace(-0.3, 0.3, strikes), len(DAYS)) * np.sqrt(days / 365))


def flat_curve():
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, ql.Actual365Fixed()))


def heston_model(parameters):
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    return ql.HestonModel(ql.HestonProcess(flat_curve(), flat_curve(), spot, *parameters))


def race(title, runners, truth, accuracy, count):
    """Times the runners in turn, and keeps each one's best round."""
    errors = {name: np.max(np.abs(np.array(run()) - truth)) for name, run in runners.items()}
    seconds = dict.fromkeys(runners, np.inf)
    for _ in range(ROUNDS):
        for name, run in runners.items():
            start, calls = time.process_time(), 0
            while (spent := time.process_time() - start) < ROUND_SECONDS:
                run()
                calls += 1
            seconds[name] = min(seconds[name], spent / calls)
    print(f"\n{title}")
    for name in runners:
        print(f"  {name:<32}{1e6 * seconds[name] / count:>12,.2f} µs   worst error {errors[name]:.0e}")
    rivals = [seconds[name] for name in runners if name != "tickvol" and errors[name] <= accuracy]
    if errors["tickvol"] > accuracy or not rivals:
        print(f"  One side does not reach {accuracy:.0e}")
    else:
        print(
            f"  At {accuracy:.0e} or better, tickvol is {min(rivals) / seconds['tickvol']:.1f} times as fast"
        )


def prices(strikes_an_expiry):
    days, strikes = chain(strikes_an_expiry)
    model = heston_model(HESTON.values())

    def priced_by(engine):
        options = [
            ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(TODAY + day))
            for day, strike in zip(days.tolist(), strikes.tolist(), strict=True)
        ]
        for option in options:
            option.setPricingEngine(engine)
        return lambda: [option.recalculate() or option.NPV() for option in options]

    def ours():
        return price_options("heston", HESTON, strike=strikes, years=days / 365, forward=100).price

    runners = {f"QuantLib, {name}": priced_by(engine(model)) for name, engine in ENGINES.items()}
    truth = priced_by(ql.AnalyticHestonEngine(model, 1e-13, 1_000_000))()
    title = f"A Heston price, on 8 expiries of {strikes_an_expiry} strikes"
    race(title, {"tickvol": ours} | runners, truth, 1e-10, len(days))


def implied_vols(count=20_000):
    random = np.random.default_rng(0)
    vols, years = random.uniform(0.1, 1, count), random.uniform(0.02, 2, count)
    strikes = 100 * np.exp(random.uniform(-3, 3, count) * vols * np.sqrt(years))
    terms = {"strike": strikes, "years": years, "forward": 100, "put": strikes < 100}
    quotes = price_options("black", {"sigma": vols}, **terms).price
    kinds = [ql.Option.Put if put else ql.Option.Call for put in terms["put"]]
    rows = list(zip(kinds, strikes.tolist(), quotes.tolist(), strict=True))
    invert, no_guess = ql.blackFormulaImpliedStdDev, ql.nullDouble()

    def theirs(accuracy):
        return lambda: (
            [invert(kind, strike, 100.0, quote, 1.0, 0.0, no_guess, accuracy) for kind, strike, quote in rows]
            / np.sqrt(years)
        )

    runners = {f"QuantLib, to {accuracy:.0e}": theirs(accuracy) for accuracy in (1e-6, 1e-12)}
    ours = {"tickvol": lambda: implied_vol(quotes, **terms).vol}
    race(f"An implied volatility, among {count:,}", ours | runners, vols, 1e-10, count)


def calibration():
    days, strikes = chain(13)
    terms = {"strike": strikes, "years": days / 365, "forward": 100}
    vols = price_options("heston", HESTON, **terms).implied_vol
    curve = flat_curve()
    helpers = [
        ql.HestonModelHelper(
            ql.Period(day, ql.Days),
            ql.NullCalendar(),
            100.0,
            strike,
            ql.QuoteHandle(ql.SimpleQuote(vol)),
            curve,
            curve,
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        for day, strike, vol in zip(days.tolist(), strikes.tolist(), vols.tolist(), strict=True)
    ]

    def theirs(make_engine):
        def run():
            model = heston_model([vols[6] ** 2, 2, vols[-7] ** 2, 3 * vols[-7], -0.5])  # As tickvol starts.
            engine = make_engine(model)
            for helper in helpers:
                helper.setPricingEngine(engine)
            model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
            return [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]

        return run

    runners = {f"QuantLib, {name}": theirs(engine) for name, engine in ENGINES.items()}
    ours = {"tickvol": lambda: list(calibrate_heston(vols, **terms).parameters.values())}
    race("A Heston calibration, to 104 quotes", ours | runners, list(HESTON.values()), 1e-6, 1)


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    prices(13)
    prices(100)
    implied_vols()
    calibration()
