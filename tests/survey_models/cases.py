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

    return [
        case("survey-means", data, ask(raked, "mean", "y + x", by="g"), regression=False),
        case("survey-totals", data, ask(staged, "total", "y + g"), regression=False),
        case("survey-ratio", data, ask(staged, "ratio", "y", "z"), regression=False),
        case("survey-glm", data, regression(raked)),
        case("survey-glm-stages", data, regression(staged)),
    ]
