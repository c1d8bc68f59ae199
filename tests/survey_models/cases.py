"""The survey models' cases for the contract tests."""

import samplepower as sp


def models(shared):
    """``shared`` is tests.cases, which lists these among its own."""
    case, data, clusters = (
        shared.ModelCase,
        shared.weighted(shared.simulated_frame),
        shared.CLUSTERS,
    )

    def raked(frame):
        return clusters.calibrate(frame, "g + z", population=shared.POPULATION, method="raking")

    def staged(frame):
        return sp.SurveyDesign("weight", psu="cluster", fpc=[50, 100])

    def ask(design, method, *arguments, **options):
        return lambda frame: getattr(sp.SurveyStats(frame, design(frame)), method)(
            *arguments, **options
        )

    def regression(design):
        def fit(frame, formula="y ~ x + g"):
            return sp.SurveyGLM.from_formula(formula, frame, design=design(frame)).fit()

        return fit

    def double(method, *arguments, groups=None, **options):
        def fit(frame):
            stats = sp.DoubleSamplingStats(frame, "z + z2", groups=groups)
            return getattr(stats, method)(*arguments, **options)

        return fit

    labels, few = ("I(y > 4)", "I(z > 2)", "z"), shared.double_sample
    functions = {"change": "y[b] / y[a] - 1", "gap": "log(x[c] + 1) - y[a]"}
    others = {
        "double-means": (few, double("mean", "y", by="g", groups="cluster")),
        "double-totals": (few, double("total", "y + I(y > 4)")),
        "double-ratio": (few, double("ratio", "y", "z")),
        "double-classification": (few, double("classification", *labels)),
        "survey-classification": (data, ask(staged, "classification", *labels)),
        "transformed": (
            data,
            lambda x: ask(staged, "mean", "y + x", by="g")(x).transform(functions),
        ),
    }
    return [
        *(case(name, *each, regression=False) for name, each in others.items()),
        case("survey-means", data, ask(raked, "mean", "y + x", by="g"), regression=False),
        case("survey-totals", data, ask(staged, "total", "y + g"), regression=False),
        case("survey-ratio", data, ask(staged, "ratio", "y", "z"), regression=False),
        case("survey-glm", data, regression(raked)),
        case("survey-glm-stages", data, regression(staged)),
    ]
